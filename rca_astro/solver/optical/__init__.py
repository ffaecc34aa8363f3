"""RCA with tied components: a smooth field of Zernike coefficients behind a known pupil.

1. Search: random starts are fitted to a dozen stars near the middle. If terms up to radial order 5
   leave more than noise, that is repeated with more starts and all orders up to 8.
2. Widen: the region grows in steps, and carries the best few minima until the stars choose one.
3. Refine: Gauss-Newton steps solve for all coefficients together.
4. Learn the priors: a variance is one factor for the Zernike term and radial order, times one for
   the graph or polynomial degree. Orders are added, up to 10, while the highest are significant.
5. Compress: the leading singular vectors of the PSF over the field and the band become the
   field's components, to well within the statistical error.
"""
