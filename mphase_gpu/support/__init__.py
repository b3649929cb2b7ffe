"""Small tools that know nothing of phases: files, threads, checks, zones and wording."""
