"""The discrete-time affine market of Gaspar and Schmidt, which drives a fund, deaths and surrenders."""
