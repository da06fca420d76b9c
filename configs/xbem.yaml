# The paper's three algorithms beside the two faster E steps.
problems: [broadcast, recycling, wireless, boxpushing]
algorithms: [em, bem, mbem, mbem-gs, xbem]
gamma: 0.99
epsilon: 0.1
nodes: 2
iterations: 1000
