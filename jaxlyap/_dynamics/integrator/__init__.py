"""This package has the integrator under every kind of flow, and the bridge to Diffrax.

- `runge_kutta` takes one step from a tableau, and `equal_steps` a fixed number of them.
- `stepping` is the loop of adaptive trial steps, `ivp` makes a step or a crossing, and `controller`
  chooses the step size. `integrate` wraps that loop so that it can be differentiated.
- `flattening` and `finding` find the switches in a trace, and `guards` rules out the false ones.
- `jumps` writes each kind of switch as decisions, and `switches` freezes those in the field.
- `root_finding` ends a step on a surface, `hybrid` crosses it, and `ties` crosses several at once.
- `jump_detection` notices a jump that is not followed, and `rest` an orbit that stops short.
- `diffrax_frame` and `diffrax_solve` serve `solver=`.
"""
