"""`Telescope`: an instrument whose PSF is known exactly at every position."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..numerics.arrays import plain
from ..numerics.parallel import blocks, one_blas_thread
from . import optics

if TYPE_CHECKING:
    from astropy.wcs import WCS

PRESETS: dict[str, dict[str, Any]] = {
    "euclid": {},
    "euclid-vis": {"band": (550.0, 900.0)},
    "infrared": {
        "diameter": 2.4,
        "obscuration": 0.31,
        "struts": 4,
        "pixel_scale": 0.11,
        "band": (930.0, 1190.0),
        "jitter": 0.014,
        "static_error": 60.0,
        "smooth_error": 35.0,
        "local_error": 8.0,
        "oversampling": 3,
    },
    "unobstructed": {
        "diameter": 0.5,
        "obscuration": 0.0,
        "struts": 0,
        "pixel_scale": 0.25,
        "band": (700.0, 700.0),
        "jitter": 0.05,
    },
    "seeing": {"seeing": 0.8, "pixel_scale": 0.2, "jitter": 0.0, "oversampling": 1},
}
_UNITS = {"diameter": "m", "origin": "pix", "field_width": "pix"}
_UNITS |= dict.fromkeys(("pixel_scale", "jitter", "seeing"), "arcsec")
_UNITS |= dict.fromkeys(("band", "static_error", "smooth_error", "local_error", "defocus"), "nm")
_POSITIVE = ("diameter", "pixel_scale", "local_scale")
_NOT_NEGATIVE = (
    *("seed", "struts", "strut_width", "jitter", "seeing", "seeing_variation"),
    *("static_error", "smooth_error", "local_error"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Telescope:
    """A telescope and one detector. The defaults are like Euclid's VIS at 600 nm.

    Parameters
    ----------
    seed : int
        Fixes the aberrations.
    shape : (int, int)
        The detector's (ny, nx).
    pixel_scale : float
        Arcseconds per pixel.
    oversampling : int
        Samples per pixel in the images of `psf`.
    diameter : float
        Of the mirror, in metres.
    obscuration, strut_width : float
        Fractions of the diameter.
    struts : int
        Number of radial struts.
    band : (float, float)
        Shortest and longest wavelength, in nm; equal for one wavelength.
    jitter : float
        Gaussian sigma of the pointing, in arcseconds.
    static_error, smooth_error, local_error : float
        Rms wavefront errors in nm, in Zernike terms 4 to 22: one common to the field, one
        quadratic across it, and a Gaussian random field.
    local_scale : float
        Correlation length of that random field, as a fraction of the field's width.
    seeing : float
        If positive, the FWHM in arcseconds of a Moffat profile that takes the place of the
        diffraction pattern. Only `jitter` and the next two then shape the PSF.
    moffat_beta : float
        The Moffat index.
    seeing_variation : float
        Rms variation across the field of the seeing's log FWHM and of each distortion component.
    origin, field_width, defocus
        The detector's place in a `mosaic`: its first pixel's (x, y) in the focal plane, that
        plane's width in pixels (by default the detector's), and its focus error in nm rms.
    aureole : float
        The share of the light that is scattered into a round halo, which is twice as wide as the
        core and falls as ``r**-3``.

    Notes
    -----
    The PSF's centre is the point that a flat wavefront comes to. Coma moves a centroid off it
    by a few hundredths of a pixel, so align a fitted PSF before comparing pixels, as
    `rca_astro.benchmark.score` does.

    Examples
    --------
    >>> from rca_astro.simulate import Telescope
    >>> telescope = Telescope(seed=3, shape=(1024, 2048), local_error=10)
    >>> telescope.psf([100, 900], [200, 800], radius=8).shape
    (2, 33, 33)
    """

    seed: int = 0
    shape: tuple[int, int] = (4096, 4096)
    pixel_scale: float = 0.1
    oversampling: int = 2
    diameter: float = 1.2
    obscuration: float = 0.33
    struts: int = 3
    strut_width: float = 0.012
    band: tuple[float, float] = (600.0, 600.0)
    jitter: float = 0.025
    static_error: float = 30.0
    smooth_error: float = 20.0
    local_error: float = 4.0
    local_scale: float = 0.2
    seeing: float = 0.0
    moffat_beta: float = 3.0
    seeing_variation: float = 0.04
    origin: tuple[float, float] = (0.0, 0.0)
    field_width: float | None = None
    defocus: float = 0.0
    aureole: float = 0.0

    def __post_init__(self) -> None:
        for name, unit in _UNITS.items():
            object.__setattr__(self, name, plain(getattr(self, name), unit))
        for name in ("shape", "band", "origin"):
            value = getattr(self, name)
            if np.shape(value) != (2,):
                raise ValueError(f"{name} must be a pair of numbers, not {value!r}")
            object.__setattr__(self, name, tuple(np.asarray(value).tolist()))
        rules = [(name, getattr(self, name) > 0, "positive") for name in _POSITIVE]
        rules += [(name, getattr(self, name) >= 0, "zero or more") for name in _NOT_NEGATIVE]
        most = limits.MAX_OVERSAMPLING
        rules += [
            ("shape", all(isinstance(n, int) and n > 0 for n in self.shape), "positive integers"),
            ("band", 0 < self.band[0] <= self.band[1], "positive and in rising order"),
            ("obscuration", 0 <= self.obscuration < 1, "at least 0 and under 1"),
            ("aureole", 0 <= self.aureole < 1, "at least 0 and under 1"),
            ("moffat_beta", self.moffat_beta > 1, "above 1"),
            ("oversampling", self.oversampling in range(1, most + 1), f"one of 1 to {most}"),
        ]
        for name, holds, wanted in rules:
            if not holds:
                raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}")

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Telescope:
        """A telescope by name, with any settings changed.

        Parameters
        ----------
        name : {"euclid", "euclid-vis", "infrared", "unobstructed", "seeing"}
            Euclid-like at 600 nm or from 550 to 900 nm; 2.4 m with four struts near 1060 nm; a
            clear 0.5 m pupil; Moffat seeing with a FWHM of four pixels.
        **changes
            Arguments of `Telescope`.

        Examples
        --------
        >>> from rca_astro.simulate import Telescope
        >>> Telescope.preset("infrared", seed=2).oversampling
        3
        """
        if name not in PRESETS:
            raise ValueError(f"no telescope is named {name!r}: choose from {', '.join(PRESETS)}")
        return cls(**(PRESETS[name] | changes))

    def replace(self, **changes: Any) -> Telescope:
        """A copy with some settings changed."""
        return dataclasses.replace(self, **changes)

    @property
    def fwhm(self) -> float:
        """A rough FWHM of the PSF in pixels, from the settings alone."""
        core = self.seeing / self.pixel_scale or self._resolution(np.mean(self.band))
        return float(np.sqrt(core**2 + 5.55 * ((self.jitter / self.pixel_scale) ** 2 + 1 / 12)))

    @property
    def wcs(self) -> WCS:
        """A tangent projection about the middle of the focal plane, turned by 30 degrees."""
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 2.0]
        wcs.wcs.crpix = (self._width + 1) / 2 - np.array(self.origin)
        wcs.wcs.cd = self.pixel_scale / 3600 * np.array([[-cos, sin], [sin, cos]])
        wcs.array_shape = self.shape
        return wcs

    def mosaic(
        self, layout: tuple[int, int] = (3, 3), *, gap: int = 50, focus_step: float = 15.0
    ) -> dict[str, Telescope]:
        """Detectors like this one side by side, behind the same optics.

        Parameters
        ----------
        layout : (int, int), optional
            Rows and columns of detectors.
        gap : int, optional
            Pixels between neighbours.
        focus_step : float, optional
            Standard deviation of the detectors' focus errors, in nm rms of wavefront.

        Returns
        -------
        dict of str to Telescope
            Named ``"DET01"`` and up, row by row. Each has its own pixels and `wcs`.

        Examples
        --------
        >>> from rca_astro.simulate import Telescope
        >>> Telescope(shape=(512, 512)).mosaic((2, 2))["DET02"].origin
        (562, 0)
        """
        if np.shape(layout) != (2,) or min(layout) < 1:
            raise ValueError(f"layout must be positive (rows, columns), not {layout!r}")
        pitch = np.add(self.shape, gap)
        width = float(np.max(pitch * layout) - gap)
        steps = np.random.default_rng([self.seed, 3]).normal(0, focus_step, layout)
        return {
            f"DET{number:02d}": self.replace(
                origin=(pitch * index)[::-1], field_width=width, defocus=float(steps[index])
            )
            for number, index in enumerate(np.ndindex(*layout), 1)
        }

    def aberrations(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Annular Zernike coefficients in nm, with shape (..., 23), indexed as in GalSim.

        Examples
        --------
        >>> from rca_astro.simulate import Telescope
        >>> flat = Telescope(static_error=0, smooth_error=0, local_error=0, defocus=20)
        >>> float(flat.aberrations(10, 10)[4])
        20.0
        """
        spectrum = np.zeros(optics.NOLL[-1] + 1)
        spectrum[optics.NOLL] = optics.NOLL**-1.5  # polishing and alignment favour low orders
        errors = self.static_error, self.smooth_error, self.local_error
        coefficients = self._random_field(x, y, spectrum, errors)
        coefficients[..., 4] += self.defocus
        return coefficients

    def psf(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        radius: int = 10,
        oversampling: int | None = None,
        colour: ArrayLike = 0.0,
        wavelength: ArrayLike | None = None,
    ) -> np.ndarray:
        """The true PSF: centred, oversampled, and with the pixel response.

        Parameters
        ----------
        x, y : array_like
            0-based positions on the detector.
        radius : int, optional
            Half-width of the image in detector pixels.
        oversampling : int, optional
            By default the telescope's.
        colour : array_like, optional
            The star's photons per nm go as ``wavelength ** (2 * colour)`` within the band: -1
            is a blue star and +1 a red one.
        wavelength : array_like, optional
            One wavelength a star, in nm, in place of the band.

        Returns
        -------
        ndarray, shape (..., m, m)
            With ``m = 2 * radius * oversampling + 1``. It sums to ``oversampling**2``, less the
            light that falls outside it.

        Examples
        --------
        >>> from rca_astro.simulate import Telescope
        >>> print(f"{Telescope().psf(50, 70).sum() / 2**2:.2f}")
        0.96
        """
        factor = self.oversampling if oversampling is None else oversampling
        if radius < 1 or factor < 1:
            raise ValueError(f"radius and oversampling must be 1 or more, not {radius}, {factor}")
        _check_side(2 * radius * factor)
        offsets = np.arange(-radius * factor, radius * factor + 1) / factor
        return self.sample(x, y, offsets, offsets, colour=colour, wavelength=wavelength)

    def sample(
        self,
        x: ArrayLike,
        y: ArrayLike,
        dx: ArrayLike,
        dy: ArrayLike,
        *,
        colour: ArrayLike = 0.0,
        wavelength: ArrayLike | None = None,
    ) -> np.ndarray:
        """The share of a star's light that falls in pixels at any offsets from it.

        Parameters
        ----------
        x, y : array_like
            Positions of the stars.
        dx, dy : array_like, shapes (..., nx) and (..., ny)
            Centres of the columns and rows, less the star's position.
        colour, wavelength : array_like, optional
            As in `psf`.

        Returns
        -------
        ndarray, shape (..., ny, nx)

        Examples
        --------
        The 5 x 5 pixels about a star at (100.3, 200):

        >>> import numpy as np
        >>> from rca_astro.simulate import Telescope
        >>> columns, rows = np.arange(98, 103), np.arange(198, 203)
        >>> Telescope().sample(100.3, 200, columns - 100.3, rows - 200).shape
        (5, 5)
        """
        nm, share = self._spectrum(colour, wavelength)
        parts = [np.asarray(a, float)[..., None] for a in (x, y)]
        parts += [np.atleast_1d(np.asarray(a, float)) for a in (dx, dy, nm, share)]
        if not all(np.isfinite(part).all() for part in parts) or np.any(nm <= 0):
            raise ValueError("positions and colours must be finite, and wavelengths positive")
        lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        x, y, dx, dy, nm, share = (
            np.broadcast_to(a, (*lead, a.shape[-1])).reshape(-1, a.shape[-1]) for a in parts
        )
        images = np.empty((len(x), dy.shape[1], dx.shape[1]))
        if len(x):
            grid = self._grid(max(np.abs(dx).max(), np.abs(dy).max()), nm.min())
            jitter = self.jitter / self.pixel_scale
            with one_blas_thread():  # several round differently, and a seed must fix every bit
                for block in blocks(len(x), 2 * grid.size**2):
                    light = self._light(x[block, 0], y[block, 0], nm[block], share[block], grid)
                    images[block] = optics.detect(light, grid, jitter, dx[block], dy[block])
        if self.aureole:
            images += self.aureole * (optics.aureole(2 * self.fwhm, dx, dy) - images)
        return images.reshape(*lead, *images.shape[1:])

    @property
    def _width(self) -> float:
        return self.field_width or max(self.shape)

    def _resolution(self, nm: Any) -> Any:
        """lambda / D in pixels."""
        return np.degrees(nm * 1e-9 / self.diameter) * 3600 / self.pixel_scale

    def _spectrum(
        self, colour: ArrayLike, wavelength: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Wavelengths and their shares of the photons, along the last axis."""
        if wavelength is not None:
            return np.asarray(plain(wavelength, "nm"), float)[..., None], np.ones(1)
        blue, red = self.band
        nodes, weights = np.polynomial.legendre.leggauss(1 + int(np.ceil(8 * np.log(red / blue))))
        nm = blue + (red - blue) * (nodes + 1) / 2
        share = weights * (nm / blue) ** (2 * np.asarray(colour, float)[..., None])
        return nm, share / share.sum(-1, keepdims=True)

    def _grid(self, reach: float, shortest: float) -> np.ndarray:
        """Where the light is computed: beyond `reach` by as much as the pixel and jitter mix in."""
        # A Moffat profile has under 1e-4 of its contrast at periods below 0.4 FWHM.
        period = 0.4 * self.seeing / self.pixel_scale or self._resolution(shortest)
        step = period / optics.SAMPLES_PER_CYCLE
        half = int((reach + 0.5 + 4 * self.jitter / self.pixel_scale) / step) + 6
        _check_side(2 * half)
        return np.arange(-half, half + 1) * step

    def _light(
        self, x: np.ndarray, y: np.ndarray, nm: np.ndarray, share: np.ndarray, grid: np.ndarray
    ) -> np.ndarray:
        if self.seeing:
            errors = np.sqrt(3) * self.seeing_variation * np.array([0.5, 0.95, 0.3])
            size, e1, e2 = self._random_field(x, y, np.ones(3), errors).T
            fwhm = self.seeing / self.pixel_scale * np.exp(size)
            return optics.moffat(fwhm, self.moffat_beta, (e1 + 1j * e2) / 2, grid)
        pupil = self.obscuration, self.struts, self.strut_width
        wavefront = self.aberrations(x, y)[:, optics.NOLL]
        light = np.zeros((len(x), grid.size, grid.size))
        for line, weight in zip(nm.T, share.T, strict=True):
            resolution = self._resolution(line if np.ptp(line) else line[:1])
            image = optics.diffract(pupil, wavefront / line[:, None], resolution, grid)
            light += weight[:, None, None] * image
        return light

    def _random_field(
        self, x: ArrayLike, y: ArrayLike, spectrum: np.ndarray, errors: Any
    ) -> np.ndarray:
        """Constant, quadratic and local terms, each with the rms vector length in `errors`."""
        rng = np.random.default_rng([self.seed, 0])
        place = (np.stack(np.broadcast_arrays(x, y), -1) + self.origin) / self._width
        u, v = np.moveaxis(2 * place - 1, -1, 0)
        # Legendre polynomials and plane waves, each with unit variance over the field.
        smooth = [3**0.5 * u, 3**0.5 * v, 3 * u * v]
        smooth += [5**0.5 * (3 * w**2 - 1) / 2 for w in (u, v)]
        waves = 100
        phase = place @ rng.normal(0, 1 / self.local_scale, (2, waves))
        local = np.sqrt(2) * np.cos(phase + rng.uniform(0, 2 * np.pi, waves))
        terms = np.ones((*u.shape, 1)), np.stack(smooth, -1), local
        strengths = np.ones(1), np.array([1, 1, 0.5, 0.5, 0.5]), np.ones(waves)
        total = np.zeros((*u.shape, spectrum.size))
        for functions, strength, rms in zip(terms, strengths, errors, strict=True):
            mixing = rng.normal(0, np.outer(strength, spectrum))
            total += functions @ mixing * (rms / np.linalg.norm(mixing))
        return total


def _check_side(samples: float) -> None:
    if samples > limits.MAX_DRAWN_SIDE:
        raise ValueError(
            f"this PSF would take {samples:,.0f} samples across, past the limit of "
            f"{limits.MAX_DRAWN_SIDE:,}: draw less of it, and check that wavelengths are in nm"
        )
