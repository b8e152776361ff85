"""From tracks and fields to what a paper shows: profiles, probes, spectra and modes."""
