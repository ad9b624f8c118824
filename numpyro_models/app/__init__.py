"""TMS motor mapping without code: a Shiny page over `tms.mapping`."""

import warnings
from importlib.util import find_spec

from numpyro_models import spelling
from numpyro_models.errors import ConvergenceWarning, InputError, InputWarning

__all__ = ["serve"]


def serve(host: str = "127.0.0.1", port: int = 8000) -> None:
    """Run the app until interrupted. It has no login, so another `host` opens it to everyone."""
    if find_spec("shiny") is None:
        raise InputError(
            "The app needs Shiny. Install the app extra (`pip install '.[app]'` in the checkout)."
        )
    import uvicorn

    from numpyro_models.app.server import create_app, warm_up
    from numpyro_models.inference.running.cache import use_compilation_cache

    # Each visitor reads these on their own page. They do not belong in the server's log.
    for category in (InputWarning, ConvergenceWarning):
        warnings.simplefilter("ignore", category)
    # Messages keep their flags, which `Source.named` replaces with the page's controls.
    with spelling.command_line():
        use_compilation_cache()
        warm_up()
        uvicorn.run(create_app(), host=host, port=port, access_log=False, ws_max_size=2**20)
