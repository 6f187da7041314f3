// One head's review by its scores. It gives what `cache/review.py` does, where launching each small operation
// costs a CPU more than the attention between two reviews.

enum { WEIGHT, NOVELTY, SALIENCE, OFFSET, PROBE, RULE = PROBE + DIM }; // a head's numbers in `Run.rules`

// The lowest goes: first what is out of reach, then the lowest unprotected score. Scores are never negative,
// so their bits order them.
INLINE int priority(float score, int position, int expired, int oldest, int sinks, int newest) {
    int bits = MIN(__builtin_bit_cast(int, score) & UNLIMITED, UNLIMITED - 1);
    return (expired | (position < oldest)) ? -1 : ((position < sinks) | (position > newest)) ? UNLIMITED : bits;
}

// The number that would have this index if they were sorted. Reorders them.
static size select_nth(size *numbers, size count, size index) {
    for (size low = 0, high = count - 1;;) {
        size middle = (low + high) / 2, pivot = numbers[middle], split = low;
        numbers[middle] = numbers[high];
        for (size i = low; i < high; i++) {
            size number = numbers[i];
            numbers[i] = numbers[split], numbers[split] = number;
            split += number < pivot;
        }
        numbers[high] = numbers[split], numbers[split] = pivot;
        if (split == index) return pivot;
        if (split < index) low = split + 1;
        else high = split - 1;
    }
}

// A key and its value, as floats.
INLINE void token_at(const Head *head, int codec, const char *stored, const void *scales, size place, int position, f8 *x) {
    UNROLLED for (int which = 0; which < 2; which++) {
        size at = 2 * place + which;
        decode(head, codec, which, stored + at * BYTES(codec), scale_of(codec, scales, at), position, x + which * VECTORS);
    }
}

INLINE void open_token(const Head *head, size t, f8 *x) {
    const Layer *layer = head->layer;
    token_at(head, OPEN, layer->open, layer->open_scales, head->index * layer->columns + layer->lead + t, 0, x);
}

// See `cache/bonus.py`.
static void earn_bonuses(const Head *head, const float *rule, float *bonuses) {
    f8 *mean = (f8 *)head->layer->moments + head->index * 2 * VECTORS, *variance = mean + VECTORS;
    for (size t = 0; t < head->row.length; t++) {
        f8 x[2 * VECTORS], distance = 0, salience = 0;
        open_token(head, t, x);
        float rate = 1.0f / MIN(head->row.opened - (SEALED == INT4) + t + 1, NOVELTY_SPAN);
        for (int j = 0; j < VECTORS; j++) {
            f8 offset = x[j] - mean[j];
            mean[j] += offset * rate;
            variance[j] = (variance[j] + offset * offset * rate) * (1 - rate);
            offset *= 1 - rate;
            distance += offset * offset / (variance[j] + 1e-8f);
        }
        turn(head, x, head->row.opened + t, -1);
        for (int j = 0; j < VECTORS; j++) salience += x[j] * ((const f8 *)(rule + PROBE))[j];
        bonuses[t] = sum8(distance) * rule[NOVELTY] + MAX(0, MIN(sum8(salience) + rule[OFFSET], 1)) * rule[SALIENCE];
    }
}

// See `cache/summary.py`.
static void sum_up(const Head *head, const float *rule, const char *leaving, size dropped, size evicted) {
    const Layer *layer = head->layer;
    size count = layer->counts[head->index], first = 2 * head->index * layer->columns;
    f8 sums[2 * VECTORS] = {}, *means = (f8 *)layer->summary + head->index * 2 * VECTORS;
    for (size i = 0; i < count + head->row.length; i++) {
        if (!leaving[i]) continue;
        f8 x[2 * VECTORS];
        if (i >= count) open_token(head, i - count, x);
        else token_at(head, SEALED, layer->pool, layer->scales, place_of(head, i), layer->positions[head->start + i], x);
        for (int j = 0; j < 2 * VECTORS; j++) sums[j] += x[j];
    }
    size counted = MIN(evicted, SUMMARY_SPAN);
    float rate = 1.0f / MAX(counted, dropped), mass = counted * rule[WEIGHT];
    for (int j = 0; j < 2 * VECTORS; j++) means[j] = means[j] * (1 - rate * dropped) + sums[j] * rate;
    layer->prior[head->index] = mass > 1e-20f ? log1(mass) : HIDDEN;
    for (int which = 0; which < 2; which++)
        encode(OPEN, means + which * VECTORS, layer->open + (first + which) * BYTES(OPEN), layer->open_scales, first + which);
}

// The head's row is its open tokens. `scratch` has room for six floats a token.
static void review(const Head *head, const int *limits, const float *rule, float *scratch) {
    const Layer *layer = head->layer;
    size count = layer->counts[head->index], fill = head->row.length, all = count + fill, heads = head->call->row_heads;
    size kept = MIN(all, limits[0]), dropped = all - kept, seen = head->row.opened + fill;
    size *order = (size *)scratch, *spare = order + all;
    float *bonuses = (float *)(spare + all), *open_scores = layer->open_scores + head->index * layer->columns;
    char *leaving = (char *)(bonuses + all);
    if (rule) earn_bonuses(head, rule, bonuses);

    int oldest = oldest_seen(layer, seen), newest = seen - 1 - limits[heads], sinks = limits[2 * heads];
    for (size i = 0; dropped && i < all; i++) {
        size t = i - count, slot = head->start + i;
        int position = t < 0 ? layer->positions[slot] : head->row.opened + t;
        float score = t < 0 ? layer->scores[slot] : open_scores[layer->lead + t];
        if (rule) score += t < 0 ? layer->bonus[slot] : bonuses[t];
        spare[i] = order[i] = priority(score, position, 0, oldest, sinks, newest) * (1LL << 32) + position;
    }
    size last = dropped ? select_nth(spare, all, dropped - 1) : 0;
    for (size i = 0, left = dropped; i < all; i++) left -= leaving[i] = left && order[i] <= last;

    size evicted = seen - (SEALED == INT4) - kept;
    if (rule && !layer->window && !layer->chunk && evicted > 0) sum_up(head, rule, leaving, dropped, evicted);
    close_ranks(head, leaving, kept, spare);
    for (size t = 0; rule && t < fill; t++)
        if (spare[t] >= 0) layer->bonus[head->start + spare[t]] = bonuses[t];
    layer->counts[head->index] = kept;
    for (size column = 0; column < layer->columns; column++) open_scores[column] = 0;
}
