import pytest

import pyro_me as me
from pyro_me.core import archive
from pyro_me.training.checkpoint import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")


def test_a_version_1_checkpoint_is_refused_and_left_untouched(tmp_path):
    data, path = me.datasets.example1(50), tmp_path / "run"
    options = {"function": "linear", "prior": "student_t", "steps": 3, "progress": False}
    me.fit(data.w, data.y, data.error, checkpoint=path, **options)
    # The content is this very run's, so only the version can be the reason to refuse it.
    tensors, details, _ = archive.read(path, kind="checkpoint", versions=[VERSION])
    archive.write(path, tensors, details, kind="checkpoint", version=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"older release.*left as it is: delete it"):
        me.fit(data.w, data.y, data.error, checkpoint=path, **options)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
