from hypothesis import settings

# No deadline: the first example pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
