"""An Age-of-Information scheduler for multi-channel wireless uplinks.

These names, `scheduler.mdp` and the generated `scheduler.v1` are the public interface. Other modules may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scheduler.client.calls import Client as Client
    from scheduler.client.gateway import Gateway as Gateway
    from scheduler.client.stream import Stream as Stream
    from scheduler.client.unwrapper import SlotUnwrapper as SlotUnwrapper
    from scheduler.engine.engine import Engine as Engine
    from scheduler.errors import InputError as InputError
    from scheduler.errors import LimitError as LimitError
    from scheduler.errors import ReportError as ReportError
    from scheduler.errors import ReportErrorCode as ReportErrorCode
    from scheduler.errors import ServiceError as ServiceError
    from scheduler.files.cell_file import load_cell as load_cell
    from scheduler.files.grid_file import load_grid as load_grid
    from scheduler.model.cell import Cell as Cell
    from scheduler.model.cell import ChannelType as ChannelType
    from scheduler.model.cell import Group as Group
    from scheduler.model.messages import Assignment as Assignment
    from scheduler.model.messages import Outcome as Outcome
    from scheduler.model.messages import Report as Report
    from scheduler.model.messages import Snapshot as Snapshot
    from scheduler.model.messages import Substitution as Substitution

# The public names, by module. Each module is imported on first use, so that a gateway never loads numba and the engine
# never loads gRPC.
_MODULES = {
    "model.cell": ("Cell", "ChannelType", "Group"),
    "client.calls": ("Client",),
    "client.gateway": ("Gateway",),
    "client.stream": ("Stream",),
    "client.unwrapper": ("SlotUnwrapper",),
    "engine.engine": ("Engine",),
    "errors": ("InputError", "LimitError", "ReportError", "ReportErrorCode", "ServiceError"),
    "files.cell_file": ("load_cell",),
    "files.grid_file": ("load_grid",),
    "model.messages": ("Assignment", "Outcome", "Report", "Snapshot", "Substitution"),
}

if not TYPE_CHECKING:
    __all__ = sorted(name for names in _MODULES.values() for name in names)

    def __getattr__(name: str) -> Any:
        """Import a public name's module when the name is first used (PEP 562)."""
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
