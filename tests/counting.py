"""Counting the calls of a function."""


def counted(monkeypatch, owner, name):
    """A list that gains an entry at each call."""
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls
