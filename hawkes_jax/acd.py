"""Further forms of the ACD model, and tests of a fitted one."""

__all__: list[str] = []
