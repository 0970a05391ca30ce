"""From timed tasks to a scenario: laws, stalls and costs. No Ray and no clock."""
