name: Kanban production line
description: Four cells with a fixed number of cards each, after Ciardo and Tilgner (1996). Five cards give 2.5 million states.

parameters:
  cards: 2
  pass[cell]: [0.84, 0.98, 0.91, 0.77]
  fail[cell]: [0.36, 0.42, 0.39, 0.33]

groups: {cell: 4}

compartments:
  free[cell]: cards
  working[cell]: 0
  faulty[cell]: 0
  done[cell]: 0

transitions:
  enter: {from: "free[1]", to: "working[1]", propensity: 1}
  accept[c in cell]: {from: "working[c]", to: "done[c]", propensity: "pass[c]"}
  reject[c in cell]: {from: "working[c]", to: "faulty[c]", propensity: "fail[c]"}
  rework[c in cell]: {from: "faulty[c]", to: "working[c]", propensity: 0.3}
  fork:
    effect: {"done[1]": -1, "free[1]": +1, "free[2]": -1, "working[2]": +1, "free[3]": -1, "working[3]": +1}
    propensity: 0.4
  join:
    effect: {"done[2]": -1, "free[2]": +1, "done[3]": -1, "free[3]": +1, "free[4]": -1, "working[4]": +1}
    propensity: 0.5
  leave: {from: "done[4]", to: "free[4]", propensity: 0.9}

observables:
  throughput: free[1] > 0
