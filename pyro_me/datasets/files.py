"""Finding, fetching and verifying the public data files."""

import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath


@dataclass(frozen=True)
class PublicFile:
    """A file at a fixed commit of a GitHub repository, with its SHA-256."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"https://raw.githubusercontent.com/{self.repository}/{self.commit}/{self.path}"

    def fetch(self) -> Path:
        """A verified copy: from the folder `PYRO_ME_DATA` names, else the cache, else the web."""
        import pooch

        name = PurePosixPath(self.path).name
        folder = os.environ.get("PYRO_ME_DATA")
        if folder and (own := Path(folder).expanduser() / name).is_file():
            # pooch would overwrite a file that differs, and this one is the user's.
            if pooch.file_hash(str(own)) != self.sha256:
                raise ValueError(
                    f"{own}, in the folder PYRO_ME_DATA names, is not the published file: its "
                    f"SHA-256 is not {self.sha256}. Move it away, or replace it with {self.url}"
                )
            return own
        cache = pooch.os_cache("pyro_me")
        try:
            return Path(pooch.retrieve(self.url, f"sha256:{self.sha256}", name, cache))
        except OSError as cause:  # the errors of `requests` are OSErrors too
            raise OSError(
                f"Could not download {name} ({type(cause).__name__}). Fetch {self.url} yourself "
                f"and save it as {Path(folder or cache) / name}, or set PYRO_ME_DATA to a folder "
                "that holds it."
            ) from cause
