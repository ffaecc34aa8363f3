import os
import textwrap

import numpy as np
import pytest
from astropy.io import fits


@pytest.fixture
def image(tmp_path, monkeypatch):
    """Writes small frames of Gaussian stars into a fresh working folder, and gives their names."""
    monkeypatch.chdir(tmp_path)

    def pixels(fwhm, seed):
        rng = np.random.default_rng(seed)
        y, x = np.indices((128, 128))
        data = rng.normal(100, 1, x.shape)
        for x0, y0 in 19 + 30 * np.indices((4, 4)).reshape(2, -1).T + rng.uniform(-2, 2, (16, 2)):
            square = ((x - x0) ** 2 + (y - y0) ** 2) / fwhm**2
            data += rng.uniform(100, 300) * 0.5 ** (4 * square)
        return data.astype(np.float32)

    def write(name, fwhm=3.0, detectors=0):
        os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
        hdus = [fits.PrimaryHDU(None if detectors else pixels(fwhm, 0))]
        for n in range(detectors):
            hdus.append(fits.ImageHDU(pixels(fwhm, n), name=f"CCD{n}"))
            hdus[-1].header["DETSEC"] = f"[{128 * n + 1}:{128 * n + 128},1:128]"
        fits.HDUList(hdus).writeto(name, overwrite=True)
        return name

    return write


@pytest.fixture
def mishaps(tmp_path_factory, monkeypatch):
    """Makes new processes misbehave just as a model's draft is complete, by the model's name.

    ``once`` kills its first worker, ``always`` every one, and ``interrupt`` sends this process
    what Ctrl-C does. The folder returned has each worker's thread limits in ``threads``.
    """
    folder = tmp_path_factory.mktemp("site")
    code = f"""
        import os, pathlib, signal

        def replace(draft, target, real=os.replace):
            name, here = os.path.basename(target), pathlib.Path(__file__).parent
            if str(name).endswith("_psf.fits"):
                from threadpoolctl import threadpool_info

                blas = max(pool["num_threads"] for pool in threadpool_info())
                with open(here / "threads", "a") as file:
                    print(os.environ["OMP_NUM_THREADS"], blas, file=file)
            first = not (here / name).exists()
            if name == "always_psf.fits" or (name == "once_psf.fits" and first):
                (here / name).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            if name == "interrupt_psf.fits":
                os.kill({os.getpid()}, signal.SIGINT)
                signal.pause()
            real(draft, target)

        os.replace = replace
    """
    (folder / "sitecustomize.py").write_text(textwrap.dedent(code))
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    return folder
