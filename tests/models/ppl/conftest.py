import pytest


@pytest.fixture(scope="module")
def quick_jax():
    """These models are so small that optimising their code would take longer than running it."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
