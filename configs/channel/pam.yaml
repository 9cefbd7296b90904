# Gray PAM of unit power in white Gaussian noise. With neither noise_var nor ebn0_db, the variance is 0.1.
_target_: neuralpolar.channels.PAM
order: 4
noise_var: null
ebn0_db: null
rate: null # as for awgn
esn0_db: null
mean_power: null # what those ratios refer to; by default that of the code
