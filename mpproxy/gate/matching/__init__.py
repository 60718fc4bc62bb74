"""Tests requests against the matches in routes, exemptions, tiers and blocks."""
