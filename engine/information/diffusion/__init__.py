"""The Gaussian diffusion approximation of the information, and a bound on its error."""
