from experiments.gpu_audit.counting import count


def test_the_audit_counts_loops_slices_and_libraries():
    program = """
%fused (a: f64[10,4], i: s32[]) -> f64[1,4] {
  %a = f64[10,4]{1,0} parameter(0)
  %i = s32[] parameter(1)
  ROOT %row = f64[1,4]{1,0} dynamic-slice(%a, %i, %i), dynamic_slice_sizes={1,4}
}

%body (a: f64[10,4]) -> f64[1,4] {
  %a.1 = f64[10,4]{1,0} parameter(0)
  %i.1 = s32[] constant(0)
  ROOT %f = f64[1,4]{1,0} fusion(%a.1, %i.1), kind=kLoop, calls=%fused
}

ENTRY %main (a: f64[10,4]) -> f64[10,4] {
  %a.2 = f64[10,4]{1,0} parameter(0)
  %w = f64[10,4]{1,0} while(%a.2), body=%body, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %q = (f32[2]{0}, pred[3]{0}) custom-call(%w), custom_call_target="orgqr"
}
"""
    assert count(program) == {"launches": 8, "bytes": 7 * (32 + 4 + 32) + 320 + 11, "orgqr": 1}


def test_the_audit_counts_a_wait_for_each_branch_and_open_loop():
    program = """
%busy (a: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  ROOT %c = f64[] copy(%a)
}

%idle (a: f64[]) -> f64[] {
  ROOT %a.1 = f64[] parameter(0)
}

%step (a: f64[]) -> f64[] {
  %a.2 = f64[] parameter(0)
  ROOT %i = f64[] conditional(%a.2), branch_computations={%idle, %busy}
}

ENTRY %main (a: f64[]) -> f64[] {
  %a.3 = f64[] parameter(0)
  %w = f64[] while(%a.3), body=%step, backend_config={"known_trip_count":{"n":"7"}}
  %u = f64[] while(%w), body=%busy
  %l = f64[] while(%u), body=%busy, metadata={op_name="f/last_chunk/while"}
  ROOT %r = f64[] conditional(%l), branch_computations={%idle, %busy}, op_name="repeated_chunk/cond"
}
"""
    assert count(program) == {"launches": 7 + 1, "bytes": 8 * 16, "waits": 7 + 1 + 1}
