defaults:
  - common
  - _self_
  - code: file

target: ???
format: null
index_base: null

hydra:
  job:
    name: convert
  help:
    header: |-
      neuralpolar convert code.path=5G_N1024.pc code.k=512 target=code.json

      Write a code or a reliability order in another form.

        code.path=FILE      a code.json or an AFF3CT .pc; or text, .npy or .mat with code.format=
        code.format=NAME    info_indices or frozen_indices, with code.n= and code.index_base=;
                            info_mask or frozen_mask, after what a 1 marks;
                            best_first or worst_first, a reliability order, with code.k=;
                            high_is_best or low_is_best, a score for each bit, with code.k=;
                            precoding, a matrix; constraints, with code.n= and code.index_base=
        code=nr             a 5G code, with code.k, code.n, code.link and code.rnti
        target=FILE         .json for a whole code, .pc for an order; or text, .npy or .mat with
        format=NAME         one of the names above, but for scores and the last two
        index_base=B        for the target's indices: 0, or 1 as in MATLAB
