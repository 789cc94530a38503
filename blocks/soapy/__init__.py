"""Radios behind the SoapySDR library, for the source `soapy`."""
