"""A simulated head with a known truth, for evaluation only: nothing may be trained on it.

It shares no code with bids_qsm, so a fault in the app's physics cannot cancel itself. The order in
which random numbers are drawn makes each seed's person, so a change to it changes every figure.
"""
