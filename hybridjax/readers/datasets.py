"""Public datasets by name: found locally, or downloaded once, and checked by a pinned SHA-256."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from ..cache import cache_folder
from ..errors import InputError, one_of

_RAW = "https://raw.githubusercontent.com"
_DSSG = f"{_RAW}/dssg-pt/covid19pt-data/40601542ea82ebc8273d0ac1978484a80ffc8193"
_DSSG_CREDIT = "Direção-Geral da Saúde, compiled by DSSG Portugal; GPL-3.0"


class DataUnavailable(InputError):
    """A dataset is not on this machine, and could not be downloaded."""


@dataclass(frozen=True)
class Dataset:
    name: str
    url: str
    sha256: str
    credit: str

    @property
    def file(self) -> str:
        return f"{self.name}.csv"


DATASETS = {
    dataset.name: dataset
    for dataset in [
        Dataset(
            "portugal-dgs",
            f"{_DSSG}/data.csv",
            "302c8df0630ad7c643335bbfc7e52cad429f05b3499753f055f69a4b324e98ca",
            _DSSG_CREDIT,
        ),
        Dataset(
            "portugal-municipalities",
            f"{_DSSG}/data_concelhos.csv",
            "6a5f488111aebabba0146f0de47606ab43baf77bec1acb0fd982fb3e68a7164c",
            _DSSG_CREDIT,
        ),
        Dataset(
            "france-hospitals",
            f"{_RAW}/Alex-bzh/covidep/1c94fe2ed65a4e8a4584147de335c18f08f92ed6/scripts/"
            "donnees-hospitalieres.csv",
            "79b2e82b83491b1ee754aa970a5fe65967cb41d6027576cedece57ec5826363f",
            "Santé publique France (a third party's copy)",
        ),
        Dataset(
            "italy-national",
            f"{_RAW}/pcm-dpc/COVID-19/fc82987b9ebda01fe8e5b59d5667e3e00721edb9/"
            "dati-andamento-nazionale/dpc-covid19-ita-andamento-nazionale.csv",
            "30f6a1bd3aa3d99d9072af0e9be8ab23c7cab78e09651e1017b37ae0b97a050b",
            "Dipartimento della Protezione Civile; CC BY 4.0",
        ),
    ]
}


def named(name: str) -> Dataset:
    return DATASETS[one_of("dataset", str(name).removesuffix(".csv"), DATASETS)]


def _is_intact(path: Path, dataset: Dataset) -> bool:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() == dataset.sha256


def local_copy(dataset: Dataset) -> Path | None:
    """The file in `HYBRIDJAX_DATA`, or else in the cache."""
    folder = os.environ.get("HYBRIDJAX_DATA")
    path = Path(folder).expanduser() / dataset.file if folder else None
    if path is not None and path.is_file():
        if not _is_intact(path, dataset):
            raise InputError(
                f"{path} is not the dataset {dataset.name}: its SHA-256 should be "
                f"{dataset.sha256}. Replace it with {dataset.url}, or fit it as a file of your own "
                "with --data."
            )
        return path
    cached = cache_folder() / dataset.file
    return cached if cached.is_file() and _is_intact(cached, dataset) else None


def fetch(dataset: Dataset) -> Path:
    """The path of the dataset's file. A download that fails leaves nothing behind."""
    if path := local_copy(dataset):
        return path
    if os.environ.get("HYBRIDJAX_OFFLINE", "0") not in {"", "0"}:
        raise _unavailable(dataset, "HYBRIDJAX_OFFLINE forbids a download")
    from .download import DownloadFailed, download  # Requests is slow to import

    cached = cache_folder() / dataset.file
    try:
        download(dataset.url, dataset.sha256, cached)
    except DownloadFailed as error:
        raise _unavailable(dataset, f"the download failed ({error})") from None
    return cached.absolute()


def _unavailable(dataset: Dataset, cause: str) -> DataUnavailable:
    return DataUnavailable(
        f"The dataset {dataset.name} is not on this machine, and {cause}. Download {dataset.url}, "
        f"save it as {dataset.file} in any folder, and set HYBRIDJAX_DATA to that folder."
    )
