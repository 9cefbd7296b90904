# BPSK in white Gaussian noise. Set noise_var or ebn0_db; with neither, the variance is 0.5.
_target_: neuralpolar.channels.AWGN
noise_var: null
ebn0_db: null
rate: null # the rate that ebn0_db refers to; design and compare take the code's
esn0_db: null
