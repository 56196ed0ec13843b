"""Compiling every kernel, or loading it from the cache, so that no slot ever waits for one."""

from scheduler.cell import POLICY_NAMES, Cell, ChannelType, Group
from scheduler.engine.core import Core
from scheduler.messages import Report
from scheduler.service.native.answering import STREAM, Answerer, SharedCell
from scheduler.service.native.system import Mutex


def warm_up() -> None:
    groups = Group(name="a", source_ids=(0,), success=(0.9, 0.5)), Group(name="b", source_ids=(1, 2), learn="source")
    cell = Cell(name="warm-up", channel_types=(ChannelType(name="a"), ChannelType(name="b")), groups=groups)
    core = Core(cell)
    for slot, policy in enumerate(POLICY_NAMES):
        core.decide(Report(slot))
        core.finish_refresh(core.begin_refresh()())
        core.finish_change(core.begin_change(cell.replace(policy=policy), keep_sources=True)())
    core.begin_bound()()
    core.summary()
    SharedCell(core, Mutex())
    Answerer(STREAM).open(b"")
