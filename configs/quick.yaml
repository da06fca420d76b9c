# The paper's experiment, cut short so that it takes seconds.
problems: [broadcast, recycling, wireless, boxpushing]
algorithms: [em, bem, mbem]
gamma: 0.99
epsilon: 0.1
nodes: 2
iterations: 30
