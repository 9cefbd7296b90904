# A constellation under flat Rayleigh fading.
_target_: neuralpolar.channels.Rayleigh
modulation: psk # or pam or qam; the next four keys are as for that channel
order: 4
noise_var: null
ebn0_db: null
rate: null
block: 1 # the symbols that share a gain
doppler: null # or a gain that drifts: the Doppler spread times the symbol time
known: true # whether the receiver is told the gain
esn0_db: null
mean_power: null # what those ratios refer to; by default that of the code
