# OFDM slots in Rayleigh multipath. Each frame fills a slot, which has a channel of its own.
_target_: neuralpolar.channels.Multipath
symbols: 10 # in a slot, those with pilots included
carriers: 64
order: 4 # 2 or 8 for PSK, or 4 to 1024 for QAM
pilots: [2, 7] # the symbols that are all pilots; null for none
delay_spread: 0.005 # the RMS delay times the carrier spacing
doppler: 0.005 # the Doppler spread times the length of a symbol
noise_var: null # by default 0.1
ebn0_db: null # in its place
rate: null # the code rate behind ebn0_db
noise_spread_db: 0 # each slot's noise lies within this many dB of that
esn0_db: null
