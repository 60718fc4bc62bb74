"""The front end's speed for each CPU second, beside nginx's and HAProxy's.

A **job** is one kind of work, such as redirects. A **contender** is one of the three servers, and
the two that are not mpproxy are its **peers**. In a **turn**, one contender does one job.

`jobs` lists the jobs, and `run` takes the turns. `contenders` sets the servers up, `visitors`
writes the requests, and `load` or `flood` sends them over `clients`.
"""
