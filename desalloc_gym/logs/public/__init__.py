"""The public logs behind the real suite: where they are, and how each becomes a table of jobs."""
