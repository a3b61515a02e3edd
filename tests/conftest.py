import pytest
from hypothesis import settings

# No deadline: the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DESALLOC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
