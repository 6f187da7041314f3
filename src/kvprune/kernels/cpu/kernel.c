// The CPU kernel. `build.py` compiles it for one head size, group size and storage type at a time.
// Each exported function is run by all threads at once, and they take their work from one counter.

#include "simd.h"

#include "structures.h"

#include "codecs.h"

#include "decode.h"

#include "exchange.h"

#include "review.h"

#include "scan.h"

#include "prefill.h"

#include "run.h"

// Python sizes the scratch by these.
EXPORT const size constants[] = {SPAN, SPANS_A_PART, sizeof(Span) / sizeof(float), TILE, TURNS};
