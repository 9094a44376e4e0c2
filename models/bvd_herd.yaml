name: BVD in a dairy herd
description: >-
  Bovine viral diarrhoea for ten years after the purchase of one persistently infected (PI) heifer.
  Time is in days. An illustration, not a reproduction of a published model.

parameters:
  # From doi:10.1186/s13567-014-0110-y and doi:10.1186/s13567-019-0723-2.
  beta_PI: 0.5           # transmission within a group, by a PI animal
  beta_T: 0.03           # the same, by a transiently infected one
  beta_between: 0.1      # by a PI animal in another group
  protection: 183        # maternal antibodies
  transient: 10
  gestation: 282
  early: 42              # a dam infected up to this day of pregnancy aborts with abort_early
  middle: 150            # up to this day she aborts with abort_middle, or else the calf is affected
  abort_early: 0.80
  abort_middle: 0.25
  calf_PI: 0.934
  calf_protected: 0.033
  calf_immune: 0.033
  PI_mortality: 0.0019

  # Assumptions.
  scale: 1               # multiplies the herd; one PI animal is bought whatever its size
  calf_days: 183         # in the calves' pen
  heifer_days: 272       # from there to breeding, at 15 months
  days_to_conceive: 40   # mean, for a heifer after breeding starts
  days_open: 100         # mean, for a cow from calving or abortion to conception
  days_to_abort: 30      # mean, from the foetus's infection
  female: 0.5            # bull calves are sold at birth
  calf_mortality: 0.0004
  culling: 0.25 / 365    # of cows, whatever the herd's size
  cow_places: 44 * scale # cows beyond these are sold
  sale: 1 / 7            # how fast: per day, for each surplus cow

attributes:
  health: [S, M, T, R, PI]       # susceptible, maternally protected, transient, recovered, persistent
  group: [calf, heifer, bred, cow]
  status: [open, pregnant]
  foetus: [clear, doomed, PI, protected, immune]

population:
  - {count: 13 * scale, group: calf, age: {group: "uniform(0, calf_days)"}}
  - {count: 20 * scale, group: heifer, age: {group: "uniform(0, heifer_days)"}}
  - {count: 3 * scale, group: bred}
  - {count: 20 * scale, group: bred, status: pregnant, age: {status: "uniform(0, gestation)"}}
  - {count: 16 * scale, group: cow}
  - {count: 28 * scale, group: cow, status: pregnant, age: {status: "uniform(0, gestation)"}}
  - {count: 1, group: heifer, health: PI}

processes:
  health:
    - {name: waning, from: M, to: S, after: fixed(protection)}
    - name: infection
      from: S
      to: T
      # Contacts are spread over a group. The term between groups is an assumption of the same form.
      per_capita: >-
        (beta_PI * count(health == PI and group == own(group))
         + beta_T * count(health == T and group == own(group))) / count(group == own(group))
        + beta_between * count(health == PI and group != own(group)) / count()
      # An open animal's foetus is reset when she conceives. After day 'middle' the calf is born immune (assumed).
      set:
        foetus:
          doomed: abort_early if since(status) <= early else abort_middle * (since(status) <= middle)
          clear: (1 - abort_early) * (since(status) <= early)
          PI: (1 - abort_middle) * calf_PI * (early < since(status) <= middle)
          protected: (1 - abort_middle) * calf_protected * (early < since(status) <= middle)
          immune: (1 - abort_middle) * calf_immune * (early < since(status) <= middle) + (since(status) > middle)
    - {name: recovery, from: T, to: R, after: fixed(transient)}
    - {name: PI_death, from: PI, per_capita: PI_mortality}

  group:
    - {name: weaning, from: calf, to: heifer, after: fixed(calf_days)}
    - {name: breeding, from: heifer, to: bred, after: fixed(heifer_days)}
    - {name: calf_death, from: calf, per_capita: calf_mortality}
    - {name: cull, from: cow, per_capita: culling}
    - {name: surplus, from: cow, per_capita: "sale * max(0, cows - cow_places) / cows"}

  status:
    - name: conception
      from: open
      to: pregnant
      when: group == bred or group == cow
      per_capita: 1 / days_to_conceive if group == bred else 1 / days_open
      set: {foetus: PI if health == PI else clear}
    - {name: abortion, from: pregnant, to: open, when: foetus == doomed, per_capita: 1 / days_to_abort}
    - name: calving
      from: pregnant
      to: open
      after: fixed(gestation)
      when: foetus != PI and foetus != doomed
      set: {group: cow}
      births:
        count: bernoulli(female)
        health: R if foetus == immune else M if foetus == protected or health == R else S
    - name: PI_calving
      from: pregnant
      to: open
      after: fixed(gestation)
      when: foetus == PI
      set: {group: cow}
      births: {count: bernoulli(female), health: PI}

observables:
  herd: count()
  cows: count(group == cow)
  susceptible: count(health == S)
  PI: count(health == PI)
  carriers: count(status == pregnant and foetus == PI)
  virus: count(health == T or health == PI or status == pregnant and foetus == PI) > 0

outcomes:
  persists: virus
  clearance: first(not virus)    # undefined where the virus persists
  PI_calves: fired(PI_calving)   # bull calves included
  abortions: fired(abortion)

until: 3650
