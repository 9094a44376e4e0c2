name: MAPK cascade
description: Three tiers of kinases, after Huang and Ferrell (1996). Complexes are short-lived, so the chain is stiff.

parameters: {N: 2, bind: 1 / N, unbind: 150, convert: 150}

compartments:
  # The kinases; each p is a phosphate.
  KKK: N
  KKKp: 0
  KK: N
  KKp: 0
  KKpp: 0
  K: N
  Kp: 0
  Kpp: 0
  # The enzymes that switch the first tier on and off, and the phosphatases of the other two.
  E1: 1
  E2: 1
  P2: 1
  P1: 1
  # A substrate bound to its enzyme.
  KKK_E1: 0
  KKKp_E2: 0
  KK_KKKp: 0
  KKp_P2: 0
  KKp_KKKp: 0
  KKpp_P2: 0
  K_KKpp: 0
  Kp_P1: 0
  Kp_KKpp: 0
  Kpp_P1: 0

transitions:
  - {effect: {KKK: -1, E1: -1, KKK_E1: +1}, propensity: bind * KKK * E1}
  - {effect: {KKK_E1: -1, E1: +1, KKK: +1}, propensity: unbind * KKK_E1}
  - {effect: {KKK_E1: -1, E1: +1, KKKp: +1}, propensity: convert * KKK_E1}
  - {effect: {KKKp: -1, E2: -1, KKKp_E2: +1}, propensity: bind * KKKp * E2}
  - {effect: {KKKp_E2: -1, E2: +1, KKKp: +1}, propensity: unbind * KKKp_E2}
  - {effect: {KKKp_E2: -1, E2: +1, KKK: +1}, propensity: convert * KKKp_E2}
  - {effect: {KK: -1, KKKp: -1, KK_KKKp: +1}, propensity: bind * KK * KKKp}
  - {effect: {KK_KKKp: -1, KKKp: +1, KK: +1}, propensity: unbind * KK_KKKp}
  - {effect: {KK_KKKp: -1, KKKp: +1, KKp: +1}, propensity: convert * KK_KKKp}
  - {effect: {KKp: -1, P2: -1, KKp_P2: +1}, propensity: bind * KKp * P2}
  - {effect: {KKp_P2: -1, P2: +1, KKp: +1}, propensity: unbind * KKp_P2}
  - {effect: {KKp_P2: -1, P2: +1, KK: +1}, propensity: convert * KKp_P2}
  - {effect: {KKp: -1, KKKp: -1, KKp_KKKp: +1}, propensity: bind * KKp * KKKp}
  - {effect: {KKp_KKKp: -1, KKKp: +1, KKp: +1}, propensity: unbind * KKp_KKKp}
  - {effect: {KKp_KKKp: -1, KKKp: +1, KKpp: +1}, propensity: convert * KKp_KKKp}
  - {effect: {KKpp: -1, P2: -1, KKpp_P2: +1}, propensity: bind * KKpp * P2}
  - {effect: {KKpp_P2: -1, P2: +1, KKpp: +1}, propensity: unbind * KKpp_P2}
  - {effect: {KKpp_P2: -1, P2: +1, KKp: +1}, propensity: convert * KKpp_P2}
  - {effect: {K: -1, KKpp: -1, K_KKpp: +1}, propensity: bind * K * KKpp}
  - {effect: {K_KKpp: -1, KKpp: +1, K: +1}, propensity: unbind * K_KKpp}
  - {effect: {K_KKpp: -1, KKpp: +1, Kp: +1}, propensity: convert * K_KKpp}
  - {effect: {Kp: -1, P1: -1, Kp_P1: +1}, propensity: bind * Kp * P1}
  - {effect: {Kp_P1: -1, P1: +1, Kp: +1}, propensity: unbind * Kp_P1}
  - {effect: {Kp_P1: -1, P1: +1, K: +1}, propensity: convert * Kp_P1}
  - {effect: {Kp: -1, KKpp: -1, Kp_KKpp: +1}, propensity: bind * Kp * KKpp}
  - {effect: {Kp_KKpp: -1, KKpp: +1, Kp: +1}, propensity: unbind * Kp_KKpp}
  - {effect: {Kp_KKpp: -1, KKpp: +1, Kpp: +1}, propensity: convert * Kp_KKpp}
  - {effect: {Kpp: -1, P1: -1, Kpp_P1: +1}, propensity: bind * Kpp * P1}
  - {effect: {Kpp_P1: -1, P1: +1, Kpp: +1}, propensity: unbind * Kpp_P1}
  - {effect: {Kpp_P1: -1, P1: +1, Kp: +1}, propensity: convert * Kpp_P1}
