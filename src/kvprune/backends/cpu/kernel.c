// The CPU kernel. It is compiled for one head size, group size and pair of codecs at a time.
// Each exported function is run by all threads at once, and they take their work from one counter.

#include "simd.h"

#include "call.h"

#include "codecs.h"

#include "decode.h"

#include "prefill.h"

#include "evict.h"

#include "run.h"

// Python sizes the scratch by these.
EXPORT const size constants[] = {SPAN, SPANS_A_PART, sizeof(Span) / sizeof(float), TILE};
