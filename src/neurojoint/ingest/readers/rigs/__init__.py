"""What SpikeGLX, Open Ephys and Intan share: each describes its files by `model`; `assembly` does the rest.

Headers are parsed by neo and probeinterface. Samples are located, not read through neo, whose readers map or
copy whole files to find events and gaps.
"""
