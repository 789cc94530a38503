"""The parts of the OFDM front end: finding the preamble, measuring it, and following the radios' clocks."""
