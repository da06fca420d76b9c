# The experiment of Tottori and Kobayashi (2021). On each problem the three algorithms start from the same policy and
# make the same number of updates.
algorithms: [em, bem, mbem]
gamma: 0.99
epsilon: 0.1
nodes: 2
seeds: [0]
tol: 0
iterations: 1000  # for a problem that is named on the command line and not listed here
problems:  # each long enough for its climb to level off
  - {name: broadcast, iterations: 1500}
  - {name: recycling, iterations: 6000, record_every: 5}
  - {name: wireless, iterations: 14000, record_every: 10}
  - {name: boxpushing, iterations: 14000, record_every: 10}
