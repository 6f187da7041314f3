// One query token. Each stored key and value is read once, in its storage type, for all its query heads.
// A head's tokens go in spans, each with a softmax of its own, so that threads can share a long head.

enum { SPAN = 64, SPANS_A_PART = 4, AHEAD = 8 };
// Vectors of the output that are summed at once, in registers.
#define FITS(vectors) (VECTORS % vectors == 0 && GROUP * vectors <= (WIDTH == 16 ? 24 : 12))
enum { STRIP = FITS(8) ? 8 : FITS(4) ? 4 : FITS(2) ? 2 : 1 };

typedef struct {
    vec weights[GROUP][SPAN / WIDTH], output[GROUP][VECTORS];
    float peak[GROUP], total[GROUP];
} Span;

// What meets a fitted codec's keys as they are stored.
typedef struct {
    vec vectors[GROUP][VECTORS]; // spread and mixed as the keys were
    float steady[GROUP];         // the mean's share of a logit in the channels that RoPE leaves alone
    float on_cos[MEAN_PAIRS][GROUP], on_sin[MEAN_PAIRS][GROUP]; // and in its pairs
    unsigned rates[MEAN_PAIRS], pairs;
} Mixed;

typedef struct {
    vec vectors[GROUP][VECTORS];
    Mixed mixed;
    int position;
    size paged_spans, spans, exact;
} Query;

INLINE size spans_for(size tokens) { return (tokens + SPAN - 1) / SPAN; }

INLINE Span *spans_of(const Head *head) {
    return (Span *)head->call->scratch + *work(head->layer, BEFORE, head->index) / SPAN + 2 * head->index;
}

INLINE void mix(const Head *head, Query *query) {
    Mixed *mixed = &query->mixed;
    const float *mean = (const float *)mean_of(head, 0), (*given)[DIM] = (const void *)query->vectors;
    for (int g = 0; g < GROUP; g++) {
        for (int j = 0; j < VECTORS; j++) mixed->vectors[g][j] = query->vectors[g][j] * mean_of(head, 0)[2 * VECTORS + j];
        hadamard(mixed->vectors[g]);
        mixed->steady[g] = 0;
        for (int c = 2 * PAIRS; c < DIM; c++) mixed->steady[g] += given[g][c] * mean[c];
    }
    int found = 0;
    for (int f = 0; f < PAIRS && found < MEAN_PAIRS; f++) {
        int a = INTERLEAVED ? 2 * f : f, b = INTERLEAVED ? 2 * f + 1 : f + PAIRS;
        for (int g = 0; g < GROUP; g++) {
            mixed->on_cos[found][g] = given[g][a] * mean[a] + given[g][b] * mean[b];
            mixed->on_sin[found][g] = given[g][b] * mean[a] - given[g][a] * mean[b];
        }
        mixed->rates[found] = head->layer->rates[f];
        found += (mean[a] != 0) | (mean[b] != 0);
    }
    mixed->pairs = found;
}

// Adds the mean key's share to the logits of the tokens at these positions.
INLINE void add_means(const Mixed *mixed, phases positions, vec logits[GROUP]) {
    vec sums[GROUP];
    UNROLLED for (int g = 0; g < GROUP; g++) sums[g] = mixed->steady[g];
    for (unsigned f = 0; PAIRS && f < mixed->pairs; f++) {
        vec cos, sin;
        waves(positions * mixed->rates[f], &cos, &sin);
        UNROLLED for (int g = 0; g < GROUP; g++) logits[g] += cos * mixed->on_cos[f][g], sums[g] += sin * mixed->on_sin[f][g];
    }
    UNROLLED for (int g = 0; g < GROUP; g++) logits[g] += sums[g];
}

INLINE void ask(const Head *head, size t, Query *query) {
    for (int g = 0; g < GROUP; g++) {
        const vec *given = (const vec *)query_of(head, t, g);
        for (int j = 0; j < VECTORS; j++) query->vectors[g][j] = given[j] * head->call->scaling;
    }
    if (FITTED(PAGED) && count_of(head)) mix(head, query);
    query->position = head->step.first + t;
    query->exact = exact_through(head, query->position);
    query->paged_spans = spans_for(count_of(head));
    query->spans = query->paged_spans + spans_for(query->exact);
}

// The `count` slots of a tier from `first`, of which `known` can be looked up. Keys are decoded, unless they meet
// the query `mixed`.
INLINE void read_span(const Head *head, const Query *query, int codec, int mixed, Pages pages, size first, int count,
                      int known, Span *span) {
    int vectors = (count + WIDTH - 1) / WIDTH; // of logits, for each query head
    const vec (*asking)[VECTORS] = mixed ? query->mixed.vectors : query->vectors;
    const char *keys[SPAN + AHEAD];
    vec peaks[GROUP], scales[2][SPAN / WIDTH] = {}, bias[SPAN / WIDTH] = {};
    int positions[SPAN] = {}, oldest = oldest_seen(head->layer, query->position), is_exact = pages.tier == &head->layer->exact;
    float *biases = (float *)bias;
    EACH_RUN(pages, first, known)
        for (size i = 0; i < run; i++) keys[done + i] = vector_at(codec, slot, 0) + i * SLOT_BYTES(codec);
    // Past the end the last token stands in, hidden.
    for (int i = known; i < WIDTH * vectors + AHEAD; i++) keys[i] = keys[known - 1];
    for (int i = count; i % WIDTH; i++) biases[i] = HIDDEN;
    if (is_exact && head->layer->state.prior >= 0 && first <= head->lasting - FIXED && head->lasting - FIXED < first + count)
        biases[head->lasting - FIXED - first] = *STATE(head, prior);
    EACH_RUN(pages, first, count) {
        const int *own = FIELD(int, pages, slot, positions), *expiry = FIELD(int, pages, slot, expiry);
        for (size i = 0; SCALE_BYTES(codec) && i < run; i++)
            UNROLLED for (int which = 0; which < 2; which++)
                ((float *)scales[which])[done + i] = scale_of(codec, pages, (Slot){slot.page, slot.number + i}, which);
        for (size i = 0; FITTED(codec) && i < run; i++) positions[done + i] = own[i];
        for (size i = 0; (oldest > 0 || is_exact) && i < run; i++)
            if ((own[i] < oldest) | (own[i] > query->position)) biases[done + i] = HIDDEN;
        for (size i = 0; pages.tier->expiry >= 0 && i < run; i++)
            if (expiry[i] <= query->position) biases[done + i] = HIDDEN;
    }
    for (int g = 0; g < GROUP; g++) peaks[g] = HIDDEN;
    for (int e = 0; e < vectors; e++) {
        vec sums[GROUP][WIDTH];
        for (int i = 0; i < WIDTH; i++) {
            const char *ahead = keys[WIDTH * e + i + AHEAD];
            UNROLLED for (int line = 0; line < SLOT_BYTES(codec); line += 64) __builtin_prefetch(ahead + line);
            vec key[VECTORS];
            int at = MIN(WIDTH * e + i, count - 1);
            if (FITTED(codec) && !mixed) decode(head, codec, pages, slot_at(pages, first + at), 0, positions[at], key);
            else UNROLLED for (int j = 0; j < VECTORS; j++) key[j] = numbers(codec, keys[WIDTH * e + i], j);
            UNROLLED for (int g = 0; g < GROUP; g++) {
                vec sum = key[0] * asking[g][0];
                UNROLLED for (int j = 1; j < VECTORS; j++) sum += key[j] * asking[g][j];
                sums[g][i] = sum;
            }
        }
        vec products[GROUP];
        UNROLLED for (int g = 0; g < GROUP; g++) products[g] = sum_each(sums[g]) * (mixed || (SCALE_BYTES(codec) && !FITTED(codec)) ? scales[0][e] : 1);
        if (mixed) add_means(&query->mixed, ((const phases *)positions)[e], products);
        UNROLLED for (int g = 0; g < GROUP; g++) {
            vec logits = products[g];
            if (head->call->softcap) logits = capped(logits, head->call->softcap);
            span->weights[g][e] = logits += bias[e];
            peaks[g] = __builtin_elementwise_max(peaks[g], logits); // a ?: becomes a masked store, slow on AMD
        }
    }

    vec shares[GROUP][SPAN / WIDTH];
    for (int g = 0; g < GROUP; g++) {
        float peak = span->peak[g] = max_of(peaks[g]);
        vec total = 0;
        for (int e = 0; e < vectors; e++) {
            vec weights = span->weights[g][e] = exp_of(span->weights[g][e] - peak);
            total += weights;
            shares[g][e] = SCALE_BYTES(codec) ? FLUSHED(weights) * scales[1][e] : FLUSHED(weights);
        }
        span->total[g] = sum_of(total);
    }

    char padded[KEPT < RUN ? SPAN : 1][KEPT < RUN ? 4 * DIM : 1] = {};
    for (int i = 0; KEPT < RUN && i < count; i++) widened(codec, keys[i] + BYTES(codec), 1, padded[i]);
    UNROLLED for (int strip = 0; strip < VECTORS; strip += STRIP) {
        vec sums[GROUP][STRIP] = {};
        for (int i = 0; i < count; i++) {
            const char *value = KEPT < RUN ? padded[i] : keys[i] + BYTES(codec);
            UNROLLED for (int j = 0; j < STRIP; j++) {
                vec part = numbers(codec, value, strip + j);
                UNROLLED for (int g = 0; g < GROUP; g++) sums[g][j] += part * ((float *)shares[g])[i];
            }
        }
        UNROLLED for (int g = 0; g < GROUP; g++)
            UNROLLED for (int j = 0; j < STRIP; j++) span->output[g][strip + j] = sums[g][j];
    }
    for (int g = 0; FITTED(codec) && g < GROUP; g++) unmix_values(head, span->output[g], span->total[g]);
}

static void attend_span(const Head *head, const Query *query, size number) {
    int paged = number < query->paged_spans;
    size first = SPAN * (paged ? number : number - query->paged_spans), left = (paged ? count_of(head) : query->exact) - first;
    int count = MIN(left, SPAN), known = MIN(left, SPAN + AHEAD);
    Span *span = spans_of(head) + number;
    // After a shift, each key has a rotation of its own.
    if (FITTED(PAGED) && paged && !head->step.shift) read_span(head, query, PAGED, 1, head->paged, first, count, known, span);
    else if (paged || PAGED == EXACT) read_span(head, query, PAGED, 0, paged ? head->paged : head->exact, first, count, known, span);
    else read_span(head, query, EXACT, 0, head->exact, first, count, known, span);
}

INLINE void add_to_scores(Pages pages, size first, size count, float decay, const float *restrict received) {
    EACH_RUN(pages, first, count) {
        float *restrict scores = FIELD(float, pages, slot, scores);
        size i = 0;
        for (; i + 8 <= run; i += 8) *(f8 *)(scores + i) = *(f8 *)(scores + i) * decay + *(const f8 *)(received + done + i);
        _Pragma("clang loop vectorize(disable)") for (; i < run; i++) scores[i] = scores[i] * decay + received[done + i];
    }
}

// Joins the spans' softmaxes into the output of token t, and into the scores.
static void merge(const Head *head, const Query *query, size t) {
    const Span *spans = spans_of(head);
    float peak[GROUP], inverse[GROUP], decay = head->call->vectors ? *STATE(head, decay) : 1;
    for (int g = 0; g < GROUP; g++) {
        float sink = head->call->sinks ? head->call->sinks[head->in_sequence * GROUP + g] : HIDDEN;
        peak[g] = sink;
        for (size s = 0; s < query->spans; s++) peak[g] = MAX(spans[s].peak[g], peak[g]);
        float total = exp1(sink - peak[g]);
        for (size s = 0; s < query->spans; s++) total += spans[s].total[g] * exp1(spans[s].peak[g] - peak[g]);
        inverse[g] = 1 / total;
    }
    vec output[GROUP][VECTORS] = {};
    for (size s = 0; s < query->spans; s++) {
        float share[GROUP];
        for (int g = 0; g < GROUP; g++) {
            share[g] = exp1(spans[s].peak[g] - peak[g]) * inverse[g];
            for (int j = 0; j < VECTORS; j++) output[g][j] += spans[s].output[g][j] * FLUSHED(share[g]);
        }
        int paged = s < query->paged_spans;
        size first = SPAN * (paged ? s : s - query->paged_spans);
        int count = MIN((paged ? count_of(head) : query->exact) - first, SPAN);
        vec received[SPAN / WIDTH] = {};
        for (int e = 0; WIDTH * e < count; e++)
            for (int g = 0; g < GROUP; g++) received[e] += spans[s].weights[g][e] * share[g];
        add_to_scores(paged ? head->paged : head->exact, first, count, decay, (float *)received);
    }
    __builtin_memcpy_inline(output_of(head, t), output, sizeof output);
}

// Attends and scores, in one thread.
static void attend_token(const Head *head, size t) {
    Query query;
    ask(head, t, &query);
    for (size s = 0; s < query.spans; s++) attend_span(head, &query, s);
    merge(head, &query, t);
}

// A block of one token. The threads take parts of heads, the exact tier's last.
EXPORT void decode_token(Call *call) {
    for (size ticket; (ticket = take_ticket(&call->ticket)) < call->layer->heads * call->parts;) {
        Head head = head_of(call, 0, *work(call->layer, ORDER, ticket / call->parts));
        size part = ticket % call->parts, paged = spans_for(count_of(&head));
        size parts = MAX(1, (paged + SPANS_A_PART - 1) / SPANS_A_PART);
        if (!head.step.length || part >= parts) continue;
        Query query;
        ask(&head, 0, &query);
        if (part == parts - 1 && call->vectors) store(&head, 0);
        size end = part == parts - 1 ? query.spans : (part + 1) * SPANS_A_PART;
        for (size s = part * SPANS_A_PART; s < end; s++) attend_span(&head, &query, s);
        if (finishes(&head, parts)) merge(&head, &query, 0);
    }
}
