"""MDTraj, which is optional and so waits for its first use."""

from types import ModuleType


def import_mdtraj() -> ModuleType:
    try:
        import mdtraj
    except ImportError as error:
        raise ImportError(
            "Topologies and trajectories need MDTraj. Install the extra `md`, or run "
            "`pip install mdtraj`."
        ) from error
    return mdtraj
