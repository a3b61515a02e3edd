"""The leaderboard as a page, as tables and as files of data."""
