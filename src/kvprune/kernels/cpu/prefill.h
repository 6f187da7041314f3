// A block of queries: two matrix products with a softmax between. The queries lie across the vectors' lanes, so
// keys and values are read where they are stored, and the softmax needs no sum across lanes.

enum { WIDE = 3, TILE = WIDE * LANES, AT_ONCE = 4, DEPTH = 48 };

// A head's tokens, sealed ones first, in a thread's scratch.
typedef struct {
    const float **keys; // each followed by its value
    int *positions, *expiry;
    wide (*logits)[WIDE];
    size sealed, count;
} Context;

INLINE const float *as_floats(const Head *head, int codec, const char *stored, const void *scales, size place,
                              int position, f8 **spare) {
    const char *at = stored + place * 2 * BYTES(codec);
    if (codec == FLOAT32) return (const float *)at;
    UNROLLED for (int which = 0; which < 2; which++) {
        f8 x[VECTORS];
        decode(head, codec, which, at + which * BYTES(codec), scale_of(codec, scales, 2 * place + which), position, x);
        UNROLLED for (int j = 0; j < VECTORS; j++) *(*spare)++ = x[j];
    }
    return (const float *)*spare - 2 * DIM;
}

static Context gather(const Head *head, float *scratch) {
    const Layer *layer = head->layer;
    size sealed = layer->counts[head->index], open = head->index * layer->columns;
    size count = sealed + layer->lead + head->row.first + head->row.length - head->row.opened;
    size room = (count + AT_ONCE + 15) / 16 * 16;
    float *rest = scratch + room * TILE;
    Context context = {(const float **)rest, (int *)rest + 2 * room, (int *)rest + 3 * room, (void *)scratch, sealed, count};
    f8 *spare = (f8 *)(rest + 4 * room);
    for (size i = 0; i < sealed; i++) {
        int position = context.positions[i] = layer->positions[head->start + i];
        context.keys[i] = as_floats(head, SEALED, layer->pool, layer->scales, place_of(head, i), position, &spare);
        context.expiry[i] = layer->expiry ? layer->expiry[head->start + i] : UNLIMITED;
    }
    for (size i = sealed; i < count; i++) {
        context.positions[i] = open_position(head, i - sealed);
        context.keys[i] = as_floats(head, OPEN, layer->open, layer->open_scales, open + i - sealed, 0, &spare);
        context.expiry[i] = layer->expiry ? layer->open_expiry[open + i - sealed] : UNLIMITED;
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
    size asked = MIN(TILE, head->row.length * GROUP - first);
    const int *ends = call->two_way ? head->block->ends : 0;
    int last = 0;
    for (int q = 0; q < width * LANES; q++) { // spare lanes repeat the last query, and count for nothing
        size t = (first + MIN(q, asked - 1)) / GROUP, number = head->in_row * GROUP + (first + MIN(q, asked - 1)) % GROUP;
        const float *query = input(head, &call->query, number, t);
        for (int d = 0; d < DIM; d++) ((float *)queries[d])[q] = query[d] * call->scaling;
        int position = ((int *)own)[q] = head->row.first + t;
        int end = ((int *)newest)[q] = ends ? ends[head->row_index * head->block->longest + t] : position;
        last = MAX(last, end);
        ((int *)oldest)[q] = oldest_seen(layer, position);
        ((float *)peak)[q] = ((float *)sink)[q] = call->sinks ? call->sinks[number] : HIDDEN;
        ((float *)counted)[q] = q < asked ? power(layer->decay[head->index], head->row.length - 1 - t) : 0;
    }
    size count = MIN(context->count, context->sealed + layer->lead + last - head->row.opened + 1);

    multiply_keys(context, count, width, queries);
    size unmasked = layer->window || layer->chunk || layer->expiry ? 0 : context->sealed;
    for (size i = 0; i < count; i++) {
        UNROLLED for (int w = 0; w < width; w++) {
            wide logits = context->logits[i][w];
            if (call->softcap) logits = exp_wide_capped(logits, call->softcap);
            if (i >= unmasked) {
                int position = context->positions[i];
                if (i == context->sealed && layer->prior) logits += layer->prior[head->index];
                wide_int seen = (oldest[w] <= position) & (newest[w] >= position) & (own[w] < context->expiry[i]);
                logits = seen ? logits : (wide)HIDDEN;
            }
            context->logits[i][w] = logits;
            peak[w] = logits > peak[w] ? logits : peak[w];
        }
    }
    for (int w = 0; w < width; w++) total[w] = exp_wide(sink[w] - peak[w]);
    for (size i = 0; i < count; i++)
        UNROLLED for (int w = 0; w < width; w++) total[w] += context->logits[i][w] = exp_wide(context->logits[i][w] - peak[w]);
    for (int w = 0; w < width; w++) counted[w] /= total[w];
    for (size i = 0; i < count; i++) {
        wide sum = 0;
        UNROLLED for (int w = 0; w < width; w++) {
            wide weights = context->logits[i][w];
            sum += weights * counted[w];
            context->logits[i][w] = FLUSHED(weights);
        }
        received[i] += sum_wide(sum);
    }
    multiply_values(context, count, width, output);

    for (int q = 0; q < asked; q++) {
        float *target = output_of(head, (first + q) / GROUP) + (first + q) % GROUP * DIM, inverse = 1 / ((float *)total)[q];
        for (int d = 0; d < DIM; d++) target[d] = ((float *)output[d])[q] * inverse;
    }
}

// A block's last tile may need fewer vectors.
static void attend_tile(const Head *head, const Context *context, size first, float *received) {
    size asked = head->row.length * GROUP - first;
    if (asked <= LANES) attend_lanes(head, context, first, 1, received);
    else if (asked <= 2 * LANES) attend_lanes(head, context, first, 2, received);
    else attend_lanes(head, context, first, WIDE, received);
}
