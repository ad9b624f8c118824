import pytest

from numpyro_models.cli import main


def run(*words):
    """The exit status of `numpyro-models WORDS`, run in this process."""
    with pytest.raises(SystemExit) as stopped:
        main([str(word) for word in words])
    return stopped.value.code
