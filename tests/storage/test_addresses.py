import pytest

from scrflow.storage.store.files import open_files
from scrflow.tasks.errors import InputError


@pytest.mark.parametrize(
    "address",
    [
        "s3://me:hunter2@runs/q4.zarr",
        "s3://me:hunter2/more@runs/q4.zarr",
        "ftp://hunter2@127.0.0.1/q4.zarr",
        "https://127.0.0.1/q4.zarr?X-Amz-Signature=hunter2",
    ],
)
def test_an_address_with_a_secret_is_refused_and_not_shown(address):
    with pytest.raises(InputError, match="no login or signature") as refusal:
        open_files(address)
    assert "hunter2" not in str(refusal.value)


def test_a_folders_name_may_have_the_same_marks(tmp_path):
    folder = tmp_path / "me@work?q=4"
    assert open_files(f"file://{folder}").location == open_files(folder).location == str(folder)
