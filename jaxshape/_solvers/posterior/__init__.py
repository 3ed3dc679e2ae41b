"""Smooth fits inside a cone, as posterior means under priors that live on that cone.

A projection lies on its cone's boundary: one derivative sits at the bound, between spikes. That
suits a jump, but a continuous curve lies inside the cone, and so do these fits.

- `priors` says which curves are drawn, by writing what must stay positive as an exponential.
- `design` reduces the rows to a small least-squares problem in a quadratic spline.
- `gauss_newton` finds each prior's likeliest curve and its evidence, as `laplace` describes.
- `kinks` does the same for priors of a few kinks, which have closed forms.
"""
