"""OpenSpiel's games as problems. Only `loading` imports OpenSpiel.

loading     text -> a game -> its model, or the reason why it is refused
play        what a state shows to the players, and seeded random episodes
tree        the game -> its decision nodes, with chance folded into the moves
knowledge   what the players are shown -> one observation per player and step
rules       the nodes -> `Rules`, in which nodes with identical futures are one state
"""
