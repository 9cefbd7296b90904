# A polar code of 5G NR.
link: uplink # or downlink or broadcast
k: ??? # the message bits
n: null # the bits that are sent
length: null # another name for n, as in NRCode
rnti: 0 # for the downlink
