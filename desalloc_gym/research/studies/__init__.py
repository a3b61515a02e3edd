"""The measurements behind the challenge suite, `adaptive` and the learned agents, which `desalloc study` reruns.

A study is a function from tasks and a number of seeds to the rows of a table. All that run agents use training seeds.
"""

Row = dict[str, str | float | None]
