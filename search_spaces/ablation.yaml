description: What does each FBR term add, and what does each ingredient of the accurate recipe add?
seeds: 4

set:
  loss.equal_terms: true  # a weight of 1 weighs against the operator as in the paper, under any recipe
  scoring.reference: fd  # accurate networks are closer to the truth than a 2,000-step tree
  checks.seeds: [60]

by_recipe:
  accurate:  # an equal, short budget: stopping on the tolerance would make every variant look alike
    set: {optimiser.steps: 50, optimiser.tolerance: 0}

fixed:
  # Each FBR term alone, at the paper's weight, under the study's recipe.
  dgm:
    set: &dgm {loss.fbr_initial: 0, loss.fbr_lateral: 0, loss.fbr_slope: 0}
  fbr_initial_on: {set: {<<: *dgm, loss.fbr_initial: 1}, against: dgm}
  fbr_lateral_on: {set: {<<: *dgm, loss.fbr_lateral: 1}, against: dgm}
  fbr_slope_on: {set: {<<: *dgm, loss.fbr_slope: 1}, against: dgm}

  # The accurate recipe with one ingredient off. `no_contact_form` falls back to a smooth premium.
  accurate: {recipe: accurate}
  no_contact_form: {recipe: accurate, against: accurate, set: {network.form: premium}}
  no_similarity_inputs: {recipe: accurate, against: accurate, set: {network.inputs: scaled}}
  no_derived_domain: {recipe: accurate, against: accurate, set: {domain.rule: cover}}
  no_far_field: {recipe: accurate, against: accurate, set: {domain.lateral: payoff}}
  no_balance: {recipe: accurate, against: accurate, set: {loss.balance: false}}
  no_value_scale: {recipe: accurate, against: accurate, set: {loss.scale: payoff}}
  no_layer_sampling: {recipe: accurate, against: accurate, set: {sampling.distribution: paper}}
  no_refinement: {recipe: accurate, against: accurate, set: {sampling.refine: 0}}
  no_sobol: {recipe: accurate, against: accurate, set: {sampling.sobol: false}}
  no_acceleration: {recipe: accurate, against: accurate, set: {optimiser.acceleration: false}}
  no_gauss_newton: {recipe: accurate, against: accurate, set: {optimiser.method: adam}}
  no_float64: {recipe: accurate, against: accurate, set: {network.precision: float32}}
