"""The .dpomdp text format, with its dialects and the single-agent .pomdp and .mdp.

words      keywords and numbers, and text that is no part of the format
axes       names, indices and wildcards of states, joint actions and joint observations
source     the text, cut into statements, and the place of each fault
header     sizes, names, discount and start
tensors    entries that overwrite each other, kept without expanding their wildcards
entries    the grammar of one T, O or R statement
bulk       the same for single entries, thousands at a time
reader     all of the above, in order
writer     a model in MADP's or Cassandra's syntax
"""
