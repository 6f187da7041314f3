// One head's eviction. It gives what `core/evict.py` does, where launching each small operation costs a CPU
// more than the attention between two evictions. Candidates are the paged tokens, and then the flushed ones.

enum { WEIGHT, NOVELTY, SALIENCE, OFFSET, PROBE, RULE = PROBE + DIM }; // a head's numbers in `Layer.rule`

typedef struct {
    int asking, oldest, sinks, newest;
} Reach;

// The lowest goes: first a pinned token's copy, then what is out of reach, then the unprotected token worth least.
INLINE int priority(float worth, int position, int expiry, Reach reach) {
    int bits = __builtin_bit_cast(int, worth + 0.0f);
    bits = MAX(MIN(bits ^ (bits >> 31 & UNLIMITED), UNLIMITED - 1), 1 - UNLIMITED); // ordered as the floats are
    int gone = (expiry <= reach.asking) | (position < reach.oldest);
    return gone ? -UNLIMITED - !expiry : ((position < reach.sinks) | (position > reach.newest)) ? UNLIMITED : bits;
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

// Writes the `dropped` candidates of lowest priority to `victims`, in order. On a tie the oldest goes.
static void choose(const int *restrict priorities, const int *restrict positions, int all, int dropped, int *victims, size *spare) {
    if (dropped == 1) { // these loops are vectorised
        int lowest = UNLIMITED, first = UNLIMITED, victim = 0;
        for (int i = 0; i < all; i++) lowest = MIN(lowest, priorities[i]);
        for (int i = 0; i < all; i++) {
            int tied = priorities[i] == lowest ? positions[i] : UNLIMITED;
            first = MIN(first, tied);
        }
        for (int i = 0; i < all; i++) victim |= positions[i] == first ? i : 0;
        victims[0] = victim;
        return;
    }
    for (int i = 0; i < all; i++) spare[i] = priorities[i] * (1LL << 32) + positions[i];
    size last = select_nth(spare, all, dropped - 1);
    for (int i = 0, found = 0; found < dropped; i++) {
        victims[found] = i;
        found += priorities[i] * (1LL << 32) + positions[i] <= last;
    }
}

INLINE Slot slot_of(const Head *head, size candidate) {
    size count = count_of(head);
    return candidate < count ? slot_at(head->paged, candidate) : slot_at(head->exact, head->lasting + candidate - count);
}

INLINE void candidate(const Head *head, size i, vec x[2 * VECTORS]) {
    Slot slot = slot_of(head, i);
    if (i < count_of(head)) token_at(head, PAGED, head->paged, slot, *FIELD(int, head->paged, slot, positions), x);
    else token_at(head, EXACT, head->exact, slot, 0, x);
}

// As `AutoScorer.entering`.
static void earn_bonuses(const Head *head, const float *rule, float *bonuses) {
    vec *mean = (vec *)STATE(head, moments), *variance = mean + VECTORS;
    for (int t = 0, position = head->step.flushed; position < head->step.residual; t++, position++) {
        vec x[2 * VECTORS], distance = 0, salience = 0;
        token_at(head, EXACT, head->exact, slot_at(head->exact, head->lasting + t), 0, x);
        float rate = 1.0f / MIN(position - FIRST_EXACT + 1, MOMENTS_SPAN);
        for (int j = 0; j < VECTORS; j++) {
            vec offset = x[j] - mean[j];
            mean[j] += offset * rate;
            variance[j] = (variance[j] + offset * offset * rate) * (1 - rate);
            offset *= 1 - rate;
            distance += offset * offset / (variance[j] + 1e-8f);
        }
        rotate(head, x, -shifted(head, position));
        for (int j = 0; j < VECTORS; j++) salience += x[j] * ((const vec *)(rule + PROBE))[j];
        bonuses[t] = sum_of(distance) * rule[NOVELTY] + MAX(0, MIN(sum_of(salience) + rule[OFFSET], 1)) * rule[SALIENCE];
    }
}

// As `AutoScorer.evicting`.
static void sum_up(const Head *head, const float *rule, const int *victims, size dropped, size evicted) {
    vec sums[2 * VECTORS] = {}, x[2 * VECTORS], *means = (vec *)STATE(head, summary);
    for (size v = 0; v < dropped; v++) {
        candidate(head, victims[v], x);
        for (int j = 0; j < 2 * VECTORS; j++) sums[j] += x[j];
    }
    size counted = MIN(evicted, SUMMARY_SPAN);
    float rate = 1.0f / MAX(counted, dropped), mass = evicted > head->step.pinned ? counted * rule[WEIGHT] : 0;
    for (int j = 0; j < 2 * VECTORS; j++) means[j] = means[j] * (1 - rate * dropped) + sums[j] * rate;
    *STATE(head, prior) = mass > 1e-20f ? log1(mass) : HIDDEN;
    Slot slot = slot_at(head->exact, head->lasting - FIXED);
    for (int which = 0; which < 2; which++) encode(EXACT, means + which * VECTORS, head->exact, slot, which);
}

// Puts a candidate in another slot of the pages.
static void move(const Head *head, size from, size to, int position, const float *bonuses) {
    Layer *layer = head->layer;
    int paged = from < count_of(head);
    Pages pages = head->paged, tier = paged ? pages : head->exact;
    Slot source = slot_of(head, from), slot = slot_at(pages, to);
    if (paged) copy_token(pages, slot, pages, source);
    else compress(head, slot, source, position);
    *FIELD(int, pages, slot, positions) = position;
    *FIELD(float, pages, slot, scores) = *FIELD(float, tier, source, scores);
    for (const Note *note = layer->notes; note < layer->notes + layer->note_count; note++)
        if (note->paged >= 0 && (paged || note->exact >= 0))
            copy(slot.page + note->paged, slot.number, source.page + (paged ? note->paged : note->exact), source.number, note->bytes);
    if (!paged && layer->rule) *FIELD(float, pages, slot, bonus) = bonuses[from - count_of(head)];
}

static void rank(const Head *head, Reach reach, const float *bonuses, int *restrict priorities, int *restrict positions) {
    const Call *call = head->call;
    Pages pages = head->paged, exact = head->exact;
    int count = count_of(head), flushed = head->step.residual - head->step.flushed, expires = pages.tier->expiry >= 0;
    const float *given = call->worth ? call->worth + head->index * call->worth_all : 0;
    EACH_RUN(pages, 0, count) {
        const float *worth = given ? given + done : FIELD(float, pages, slot, scores), *bonus = FIELD(float, pages, slot, bonus);
        const int *held = FIELD(int, pages, slot, positions), *expiry = FIELD(int, pages, slot, expiry);
        _Pragma("clang loop vectorize_width(8) interleave_count(1)") for (size i = 0; i < run; i++)
            priorities[done + i] = priority(worth[i] + (bonuses ? bonus[i] : 0), positions[done + i] = held[i], expires ? expiry[i] : UNLIMITED, reach);
    }
    for (int t = 0; t < flushed; t++) {
        Slot slot = slot_at(exact, head->lasting + t);
        float worth = given ? given[call->worth_paged + t] : *FIELD(float, exact, slot, scores);
        int position = positions[count + t] = head->step.flushed + t;
        priorities[count + t] = priority(worth + (bonuses ? bonuses[t] : 0), position, *FIELD(int, exact, slot, expiry), reach);
    }
}

// `scratch` has room for six floats a candidate.
static void evict(const Head *head, float *scratch) {
    const Layer *layer = head->layer;
    const Entry *step = &head->step;
    size own = *work(layer, IN_MODEL, head->index), count = count_of(head), all = count + step->residual - step->flushed;
    const int *limits = layer->limits + step->stage * 3 * layer->model_heads + own;
    const float *rule = layer->rule ? layer->rule + own * RULE : 0;
    size kept = MIN(all - step->copies, limits[0]), dropped = all - kept;
    int *priorities = (int *)scratch + 2 * all, *positions = priorities + all, *victims = positions + all;
    float *bonuses = rule ? (float *)victims + all : 0;
    if (rule) earn_bonuses(head, rule, bonuses);
    if (dropped) {
        int newest = step->asking - 1 - limits[layer->model_heads], sinks = limits[2 * layer->model_heads];
        rank(head, (Reach){step->asking, oldest_seen(layer, step->asking), sinks, newest}, bonuses, priorities, positions);
        choose(priorities, positions, all, dropped, victims, (size *)scratch);
    }
    size evicted = step->residual - FIRST_EXACT - kept;
    if (rule && !layer->window && !layer->chunk && evicted > 0) sum_up(head, rule, victims, dropped, evicted);

    // What stays beyond the first `kept` slots takes the victims' among those, and then unused ones.
    size holes = 0, unused = count;
    while (holes < dropped && victims[holes] < MIN(kept, count)) holes++;
    for (size from = MIN(kept, count), hole = 0, next = holes; from < all; from++) {
        if (next < dropped && victims[next] == from) next++;
        else move(head, from, hole < holes ? victims[hole++] : unused++, from < count ? positions[from] : step->flushed + from - count, bonuses);
    }
    *work(layer, COUNT, head->index) = kept;
}
