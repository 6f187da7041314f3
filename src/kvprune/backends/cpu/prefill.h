// A block of queries: two matrix products with a softmax between. The queries lie across the vectors' lanes, so
// keys and values are read where they are stored, and the softmax needs no sum across lanes.

enum { WIDE = 3, TILE = WIDE * LANES, AT_ONCE = 4, DEPTH = 48 };

// A head's tokens, paged ones first, in a thread's scratch.
typedef struct {
    const float **keys; // each followed by its value
    int *positions, *expiry;
    wide (*logits)[WIDE];
    size paged, count;
    int mixed; // whether all values are as the pages' levels are, so that only each output is decoded
} Context;

INLINE const float *as_floats(const Head *head, int codec, Pages pages, Slot slot, int position, int mixed, vec **spare) {
    if (codec == FLOAT32 && !mixed && KEPT == RUN) return (const float *)vector_at(codec, slot, 0);
    vec *key = *spare, *value = key + VECTORS;
    decode(head, codec, pages, slot, 0, position, key);
    if (mixed && FITTED(codec)) scaled(codec, pages, slot, 1, value);
    else decode(head, codec, pages, slot, 1, position, value);
    if (mixed && !FITTED(codec)) {
        const vec *mean = mean_of(head, 1), *spread = mean + 2 * VECTORS;
        UNROLLED for (int j = 0; j < VECTORS; j++) value[j] = (value[j] - mean[j]) / (spread[j] * MIXED);
        hadamard(value);
    }
    *spare += 2 * VECTORS;
    return (const float *)key;
}

static Context gather(const Head *head, float *scratch) {
    size paged = count_of(head), count = paged + exact_through(head, head->step.first + head->step.length - 1);
    size room = (count + AT_ONCE + 15) / 16 * 16;
    float *rest = scratch + room * TILE;
    Context context = {(const float **)rest, (int *)rest + 2 * room, (int *)rest + 3 * room, (void *)scratch, paged, count};
    context.mixed = PAGED == INT4 && paged > count - paged + head->step.length * GROUP / head->call->parts;
    vec *spare = (vec *)(rest + 4 * room);
    for (size i = 0; i < count; i++) {
        Pages pages = i < paged ? head->paged : head->exact;
        Slot slot = slot_at(pages, i < paged ? i : i - paged);
        int position = context.positions[i] = *FIELD(int, pages, slot, positions);
        context.expiry[i] = pages.tier->expiry >= 0 ? *FIELD(int, pages, slot, expiry) : UNLIMITED;
        if (i < paged) context.keys[i] = as_floats(head, PAGED, pages, slot, position, context.mixed, &spare);
        else context.keys[i] = as_floats(head, EXACT, pages, slot, 0, context.mixed, &spare);
    }
    for (size i = count; i < count + AT_ONCE; i++) context.keys[i] = context.keys[count - 1];
    return context;
}

static float power(float base, size exponent) {
    float result = 1;
    for (; exponent; exponent /= 2, base = FLUSHED(base) * base)
        if (exponent % 2) result *= base;
    return result < 1e-37f ? 0 : result;
}

INLINE void multiply_keys(const Context *context, size count, int width, wide queries[DIM][WIDE]) {
    for (size first = 0; first < count; first += AT_ONCE) {
        wide sums[AT_ONCE][WIDE] = {};
        const float *keys[AT_ONCE];
        UNROLLED for (int i = 0; i < AT_ONCE; i++) keys[i] = context->keys[first + i];
        _Pragma("clang loop unroll_count(4)") for (int d = 0; d < DIM; d++)
            UNROLLED for (int i = 0; i < AT_ONCE; i++)
                UNROLLED for (int w = 0; w < width; w++) sums[i][w] += queries[d][w] * keys[i][d];
        UNROLLED for (int i = 0; i < AT_ONCE; i++)
            UNROLLED for (int w = 0; w < width; w++) context->logits[first + i][w] = sums[i][w];
    }
}

INLINE void multiply_values(const Context *context, size count, int width, wide output[DIM][WIDE]) {
    for (size first = 0; first < count; first += DEPTH) { // this many stay in the first-level cache
        size end = MIN(first + DEPTH, count);
        for (int d = 0; d < DIM; d += AT_ONCE) {
            wide sums[AT_ONCE][WIDE];
            UNROLLED for (int j = 0; j < AT_ONCE; j++)
                UNROLLED for (int w = 0; w < width; w++) sums[j][w] = first ? output[d + j][w] : 0;
            _Pragma("clang loop unroll(disable)") for (size i = first; i < end; i++) {
                const float *value = context->keys[i] + DIM + d;
                wide weights[WIDE];
                UNROLLED for (int w = 0; w < width; w++) weights[w] = context->logits[i][w];
                UNROLLED for (int j = 0; j < AT_ONCE; j++) {
                    wide number = value[j];
                    UNROLLED for (int w = 0; w < width; w++) {
                        sums[j][w] += weights[w] * number;
                        IN_ORDER(sums[j][w]);
                    }
                }
            }
            UNROLLED for (int j = 0; j < AT_ONCE; j++)
                UNROLLED for (int w = 0; w < width; w++) output[d + j][w] = sums[j][w];
        }
    }
}

// The queries from `first` on, counted token by token and then through the group. Adds to `received`.
INLINE void attend_lanes(const Head *head, const Context *context, size first, int width, float *received) {
    const Call *call = head->call;
    const Layer *layer = head->layer;
    _Alignas(64) wide queries[DIM][WIDE], output[DIM][WIDE];
    wide peak[WIDE], sink[WIDE], total[WIDE], counted[WIDE];
    wide_int own[WIDE], oldest[WIDE], newest[WIDE];
    size asked = MIN(TILE, head->step.length * GROUP - first);
    const int *ends = call->two_way ? call->steps->ends : 0;
    int last = 0;
    for (int q = 0; q < width * LANES; q++) { // spare lanes repeat the last query, and count for nothing
        size t = (first + MIN(q, asked - 1)) / GROUP, g = (first + MIN(q, asked - 1)) % GROUP;
        const float *query = query_of(head, t, g);
        for (int d = 0; d < DIM; d++) ((float *)queries[d])[q] = query[d] * call->scaling;
        int position = ((int *)own)[q] = head->step.first + t;
        int end = ((int *)newest)[q] = ends ? ends[head->step.token + t] : position;
        last = MAX(last, end);
        ((int *)oldest)[q] = oldest_seen(layer, position);
        ((float *)peak)[q] = ((float *)sink)[q] = call->sinks ? call->sinks[head->in_sequence * GROUP + g] : HIDDEN;
        ((float *)counted)[q] = q < asked ? power(*STATE(head, decay), head->step.length - 1 - t) : 0;
    }
    size count = MIN(context->count, context->paged + exact_through(head, last));

    size summary = layer->state.prior >= 0 ? context->paged + head->lasting - FIXED : -1;
    multiply_keys(context, count, width, queries);
    int earliest = ((int *)own)[0], latest = ((int *)own)[width * LANES - 1], reached = oldest_seen(layer, latest);
    for (size i = 0; i < count; i++) {
        int position = context->positions[i];
        int masked = (position < reached) | (position > earliest) | (context->expiry[i] <= latest) | (i == summary);
        UNROLLED for (int w = 0; w < width; w++) {
            wide logits = context->logits[i][w];
            if (call->softcap) logits = capped(logits, call->softcap);
            if (masked) {
                if (i == summary) logits += *STATE(head, prior);
                wide_int seen = (oldest[w] <= position) & (newest[w] >= position) & (own[w] < context->expiry[i]);
                logits = seen ? logits : (wide)HIDDEN;
            }
            context->logits[i][w] = logits;
            peak[w] = __builtin_elementwise_max(peak[w], logits);
        }
    }
    for (int w = 0; w < width; w++) total[w] = sink[w] = exp_of(sink[w] - peak[w]);
    for (size i = 0; i < count; i++)
        UNROLLED for (int w = 0; w < width; w++) total[w] += context->logits[i][w] = exp_of(context->logits[i][w] - peak[w]);
    for (int w = 0; w < width; w++) counted[w] /= total[w];
    for (size i = 0; i < count; i++) {
        wide sum = 0;
        UNROLLED for (int w = 0; w < width; w++) {
            wide weights = context->logits[i][w];
            sum += weights * counted[w];
            context->logits[i][w] = FLUSHED(weights);
        }
        received[i] += sum_of(sum);
    }
    multiply_values(context, count, width, output);

    for (int q = 0; q < asked; q++) {
        float *target = output_of(head, (first + q) / GROUP) + (first + q) % GROUP * DIM, inverse = 1 / ((float *)total)[q];
        for (int d = 0; d < DIM; d++) target[d] = ((float *)output[d])[q] * inverse;
        if (context->mixed) unmix_values(head, (vec *)target, 1 - ((float *)sink)[q] * inverse);
    }
}

// A block's last tile may need fewer vectors.
static void attend_tile(const Head *head, const Context *context, size first, float *received) {
    size asked = head->step.length * GROUP - first;
    if (asked <= LANES) attend_lanes(head, context, first, 1, received);
    else if (asked <= 2 * LANES) attend_lanes(head, context, first, 2, received);
    else attend_lanes(head, context, first, WIDE, received);
}
