import pytest


def same(one, other):
    return all(one.tables[name].equals(other.tables[name]) for name in ("offers", "rounds", "traffic"))


def interrupted(run, fatal, **settings):
    """Stop a run when `fatal(stage, figures)` holds, and resume it. Returns the result and its rounds."""

    def stop(stage, **figures):
        if fatal(stage, figures):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint_seconds=0, progress=stop, **settings)
    stages = []
    result = run(resume=True, progress=lambda stage, **_: stages.append(stage), **settings)
    return result, stages.count("negotiating")
