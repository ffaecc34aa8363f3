"""The fit of the optics alone, as a `Solution` with its `Wavefront` and `Spectra`."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...conventions import DETECTOR
from ...model.optics import Optics
from ...model.spectra import Spectra
from ...model.wavefront import Wavefront
from ...numerics.parallel import Mapper, threads
from ...numerics.pupil import rebinning, turned
from ...numerics.sampling import psf_shape
from ...numerics.weightmap import WeightMap
from ...progress import progress
from ...solver.alternation import Observations, Solution, alternate
from ...solver.optical import band, eigen
from ...solver.optical.imaging import BLUR, CAMERA, IPC, ROTATION, SCALE, Imager, Telescope
from ...solver.optical.likelihood import Drawing
from ...solver.optical.retrieval import brightest, retrieve
from ...solver.optical.stars import StarFits
from ...solver.optical.steps import OpticalSteps
from .colours import SEDs, wavelength_table

_MAX_STARS = 8000  # bounds the memory; fainter ones are left to the free-form components
_MAX_COMPONENTS = 64
_MAX_ERROR_SHARE = 0.15  # share of the statistical error that each approximation of X = SA may add,
_TOLERANCES = 5e-5, 7e-4  # within these limits on the relative rms
_FIELD_SAMPLES = 150, 400, 1000  # of the field: more are drawn while the weights are not followed
_BAND_NODES = 3, 18  # see `band.node_count`: good to 0.05% at any one wavelength
_DRAWS = 32
_ERROR_INFLATION = 1.1  # the posterior leaves out the errors of the priors
_PUPIL_SAMPLES = 128  # kept in the model


class OpticalFit:
    """The wavefront that the stars show behind `optics`."""

    def __init__(
        self,
        data: Observations,
        optics: Optics,
        seds: SEDs,
        trust: np.ndarray,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        """`trust` tells the stars that are safe to start from."""
        self.data, self.optics, self.seds, self.trust = data, optics, seds, trust.copy()
        middle = float(seds[1].mean(0) @ seds[0])
        self.telescope = Telescope(
            optics.aperture, optics.inner_radius, optics.resolution, middle, optics.ipc
        )
        largest = min(data.stamps.shape[1:])
        fine, rough = (
            Drawing.of(self.telescope, *seds, largest, data.fwhm, each) for each in (True, False)
        )
        with threads() as mapper:
            field, self.sign_odds = retrieve(data, trust, fine, rough, mapper)
            rows = brightest(data, np.arange(len(trust)), _MAX_STARS)
            steps = OpticalSteps(
                StarFits(data, rows, fine.detail.window), field, fine, rough, mapper
            )
            rounds = progress(range(max_iter or steps.MAX_ITER), "Fitting the optics")
            self.phases, self.rounds, self.converged = alternate(steps, rounds, tol or steps.TOL)
        self.steps, self.trust[rows] = steps, self.phases.star_weights
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(steps.posterior.mean)))
        #: (n_draws, n_harmonics, n_parameters) draws of the error in the field's coefficients
        self.draws = _ERROR_INFLATION * steps.posterior.coefficients(
            signs @ steps.posterior.root, field.coefficients.shape[1]
        )

    def wavefront(self, names: list[str]) -> Wavefront:
        """The result in nm; `names` are those of the coordinates besides position."""
        field, optics, nm = self.steps.field, self.optics, self.telescope.middle / (2 * np.pi)
        camera = field.coefficients[0]
        errors = (
            field.harmonics[:, self.steps.stars.rows[:: -(-len(self.trust) // 500)]].T @ self.draws
        )
        cells = rebinning(len(optics.aperture), _PUPIL_SAMPLES)
        defaults = {
            name: float(np.quantile(values, 0.5, method="lower" if name == DETECTOR else "linear"))
            for name, values in zip(names, self.data.points[:, 2:].T, strict=True)
        }
        return Wavefront(
            zernikes=self.phases.weight_map.mixed(nm * np.eye(len(camera) - CAMERA)),
            errors=nm * np.sqrt(np.mean(errors[..., CAMERA:] ** 2, (0, 1))),
            obscuration=optics.inner_radius,
            pupil=cells @ turned(optics.aperture, camera[ROTATION]) @ cells.T,
            diameter=optics.diameter,
            pixel_scale=optics.pixel_scale * float(np.exp(camera[SCALE])),
            rotation=optics.rotation + float(np.degrees(camera[ROTATION])),
            blur=float(camera[BLUR]),
            ipc=optics.ipc + float(camera[IPC]),
            wavelengths=self.seds[0],
            weights=self.seds[1].mean(0).clip(0),
            defaults=defaults,
            sign_odds=float(self.sign_odds),
        )


class EigenPSFs:
    """An `OpticalFit` drawn over the field and the band: its leading singular vectors."""

    def __init__(self, fit: OpticalFit, sigma: float, most: int | None) -> None:
        """`sigma` is that of the window which centres a PSF, and `most` limits the components."""
        self.fit, self.sigma, steps, data = fit, sigma, fit.steps, fit.data
        error = np.sqrt(steps.posterior.freedom / steps.stars.information().sum())
        self.tolerance = float(np.clip(_MAX_ERROR_SHARE * error, *_TOLERANCES))
        detail = replace(steps.drawing.detail, wavelengths=steps.rough.detail.wavelengths)
        self._sketching = replace(steps.rough, detail=detail)
        most = min(most or _MAX_COMPONENTS, _MAX_COMPONENTS) - 1
        for count in _FIELD_SAMPLES:
            self.samples = eigen.Samples(
                data.points, data.labels, steps.field.dictionary.bounds, count
            )
            self.values, self._sketch = self._draw(steps.field.coefficients)
            weights = self.samples.weights
            self._mean = (weights**2).astype(np.float32) @ self._sketch.rows
            centred, allowed = (
                self._sketch.rows - self._mean,
                self.tolerance * np.linalg.norm(self._mean),
            )
            self._patterns = eigen.principal(centred, weights, float(allowed), most)
            scores = centred @ self._patterns.T
            if self.samples.choose_graphs(scores, float(allowed)) < 1.5 * allowed:
                break
        self._spreads = np.linalg.norm(scores * weights[:, None], axis=0)
        self.weight_map = self.samples.functions(scores / self._spreads, constant=True)
        self._without = lru_cache(8)(self._weights_without)  # the same folds are asked for again

    def _draw(self, coefficients: np.ndarray) -> tuple[np.ndarray, eigen.Sketch]:
        values = self.fit.steps.field.weight_map(coefficients)(self.samples.points)
        with threads() as mapper:
            return values, eigen.Sketch.of(self._sketching, values, self.sigma, mapper)

    def _weights_without(self, rows: tuple[int, ...]) -> WeightMap:
        sketch = self._draw(self.fit.steps.without(np.array(rows)))[1]
        scores = (sketch.rows - self._mean) @ self._patterns.T
        return self.samples.functions(scores / self._spreads, constant=True)

    def _errors(self, nodes: np.ndarray, mapper: Mapper) -> np.ndarray:
        """(n_nodes, n_samples, 3, n_draws) draws of the errors in size and ellipticity."""
        steps, draws = self.fit.steps, self.fit.draws
        slopes = eigen.shape_slopes(
            steps.rough, self.values, self._sketch.centres, self.sigma, mapper
        )
        errors = steps.field.weight_map(np.hstack(draws))(self.samples.points)
        errors = slopes @ errors.reshape(len(errors), 1, len(draws), -1).mT
        return np.tensordot(
            band.interpolation(nodes, steps.rough.detail.wavelengths), errors, (1, 1)
        )

    def solution(self, oversampling: int, info: dict[str, Any], names: list[str]) -> Solution:
        """The model on a grid of `oversampling`, with the noise added to `info`."""
        fit, weights, shape = self.fit, self.samples.weights, self.fit.data.stamps.shape[1:]
        wavelengths = np.union1d(fit.seds[0], fit.optics.wavelengths[fit.optics.weights > 0])
        nodes = band.even_nodes(wavelengths, band.node_count(wavelengths, *_BAND_NODES))
        imager = Imager(fit.telescope, eigen.whole_detail(nodes, shape), self.values[0])
        y, x = ((np.arange(n) - n // 2) / oversampling for n in psf_shape(shape, oversampling))
        mixing = np.linalg.pinv(self.weight_map(self.samples.points) * weights[:, None]) * weights
        with threads() as mapper:
            images = eigen.tensor(imager, self.values, self._sketch.centres, mixing, (x, y), mapper)
            errors = self._errors(nodes, mapper)

        # The first mode is the stars' mean spectrum, and the rest are departures from it
        table, mean = wavelength_table(fit.seds, wavelengths)
        shares = mean @ band.interpolation(table, nodes)
        departing = np.eye(len(nodes)) - shares
        flat = departing @ images.reshape(len(nodes), -1)
        power, modes = np.linalg.eigh(flat @ flat.T / len(nodes))
        modes = modes[
            :, np.cumsum(power) > self.tolerance**2 * np.sum(images[:, 0] ** 2) / len(nodes)
        ][:, ::-1]
        to_modes = np.r_[shares[None], modes.T @ departing]
        tensor = np.tensordot(to_modes, images, 1)
        tensor *= oversampling**2 / tensor[0, 0].sum()
        errors = np.tensordot(to_modes, errors, 1).reshape(len(to_modes), len(weights), -1)

        parts: dict[str, Any] = {"wavefront": fit.wavefront(names)}
        if len(nodes) > 1:
            response = band.interpolation(table, nodes) @ np.c_[np.ones(len(nodes)), modes]
            chromatic = self.samples.functions(np.hstack(list(errors)))
            parts["spectra"] = Spectra(table, response, tensor, mean, shape_errors=chromatic)
        noise = fit.steps.stars.noise
        learned = {
            "band_limit": fit.telescope.resolution / wavelengths.min(),
            "accuracy_floor": noise.floor,
            "noise_scale": noise.sky**0.5,
            "noise_correlation": max(noise.correlation, noise.psf_correlation),
        }
        plain = Solution(tensor[0], self.weight_map, fit.trust, info=info | learned, parts=parts)
        return replace(
            plain,
            shape_errors=self.samples.functions(errors[0]),
            without=lambda rows: replace(plain, weight_map=self._without(tuple(rows))),
        )
