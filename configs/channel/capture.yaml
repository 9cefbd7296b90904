# A recording: an .npz file with the sent bits x and the received symbols y.
_target_: neuralpolar.io.capture_file.load_capture
path: ???
split: [0.6, 0.2, 0.2] # consecutive training, design and test parts
