// Reading and writing keys and values in each storage type, as `core/codecs.py` does.

#define BYTES(codec) (codec == FLOAT32 ? 4 * DIM : codec == INT4 ? DIM / 2 : codec >= SCALED_INT8 ? DIM : 2 * DIM)
#define VALUE_BYTES(codec) (BYTES(codec) / RUN * KEPT) // see `LayerSpec.runs`
#define SLOT_BYTES(codec) (BYTES(codec) + VALUE_BYTES(codec))
#define SCALE_BYTES(codec) (codec == INT4 ? 2 : codec >= SCALED_FLOAT16 ? 4 : 0)
#define FITTED(codec) (codec >= INT8)

typedef VECTOR(unsigned short, WIDTH) shorts;
typedef VECTOR(_Float16, WIDTH) halves;
typedef VECTOR(signed char, WIDTH) signeds;
typedef VECTOR(unsigned char, WIDTH) octets;

// The j-th `vec` of a stored key or value, before any scale.
INLINE vec numbers(int codec, const char *at, int j) {
    switch (codec) {
    case FLOAT32: return ((const vec *)at)[j];
    case BFLOAT16: return (vec)(__builtin_convertvector(((const shorts *)at)[j], ivec) << 16);
    case FLOAT16:
    case SCALED_FLOAT16: return __builtin_convertvector(((const halves *)at)[j], vec);
    case SCALED_INT8:
    case INT8: return __builtin_convertvector(((const signeds *)at)[j], vec);
    }
    ivec both = __builtin_convertvector(((const octets *)at)[j % (VECTORS / 2)], ivec);
#if WIDTH == 16 && defined(__AVX512F__) // one lookup, which goes by the low four bits
    const vec levels = (vec){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} - 7.5f;
    return __builtin_ia32_permvarsf512(levels, j < VECTORS / 2 ? both : both >> 4);
#else
    return __builtin_convertvector(j < VECTORS / 2 ? both & 15 : both >> 4, vec) - 7.5f;
#endif
}

// `which` is 0 for the key and 1 for the value.
INLINE char *vector_at(int codec, Slot slot, int which) { return slot.page + slot.number * SLOT_BYTES(codec) + which * BYTES(codec); }

// Copies a narrow value's numbers between the forms with and without gaps for its zeros.
INLINE void copy_runs(int codec, char *to, int to_run, const char *from, int from_run) {
    const int item = MAX(1, BYTES(codec) / DIM);
    for (int run = 0; run < BYTES(codec) / item / RUN; run++)
        for (int i = 0; i < KEPT * item; i++) to[run * to_run * item + i] = from[run * from_run * item + i];
}

// A stored key or value, as wide as a key. `padded` must be zeros. At four bits the gaps get a level, which is ignored.
INLINE const char *widened(int codec, const char *at, int which, char *padded) {
    if (KEPT == RUN || !which) return at;
    copy_runs(codec, padded, RUN, at, KEPT);
    return padded;
}

INLINE float scale_of(int codec, Pages pages, Slot slot, int which) {
    const void *scales = slot.page + pages.tier->scales;
    size index = 2 * slot.number + which;
    return codec == INT4 ? ((const _Float16 *)scales)[index] : SCALE_BYTES(codec) ? ((const float *)scales)[index] : 1;
}

// Unrolled, each round within a `vec` becomes shuffles.
static void hadamard(vec vectors[VECTORS]) {
    vec x[VECTORS];
    UNROLLED for (int j = 0; j < VECTORS; j++) x[j] = vectors[j];
    UNROLLED for (int gap = DIM / MIXED; gap < DIM; gap *= 2) {
        vec others[VECTORS] = {}, signs[VECTORS] = {};
        UNROLLED for (int c = 0; c < DIM; c++) {
            int sign = c / gap % 2 ? -1 : 1, other = c + sign * gap;
            others[c / WIDTH][c % WIDTH] = x[other / WIDTH][other % WIDTH], signs[c / WIDTH][c % WIDTH] = sign;
        }
        UNROLLED for (int j = 0; j < VECTORS; j++) x[j] = x[j] * signs[j] + others[j];
    }
    UNROLLED for (int j = 0; j < VECTORS; j++) vectors[j] = x[j];
}

typedef VECTOR(unsigned, WIDTH) phases; // 2**32 are a turn; see `Rope.rates`

// Within 1e-6.
INLINE void waves(phases angles, vec *cos, vec *sin) {
    vec x = __builtin_convertvector((ivec)angles, vec) * 0x1p-31f, s = x * x;
    *cos = (((((0.00159735793f * s - 0.0253701872f) * s + 0.235043813f) * s - 1.33516683f) * s + 4.05869729f) * s - 4.93480143f) * s + 1;
    *sin = (((((-0.00599065427f * s + 0.0804760618f) * s - 0.598278811f) * s + 2.54987934f) * s - 5.16767742f) * s + 3.1415914f) * x;
}

// Where the model takes a token to be.
INLINE int shifted(const Head *head, int position) { return MAX(position - head->step.shift, MIN(position, FRONT)); }

// Applies RoPE for this many positions.
INLINE void rotate(const Head *head, vec key[VECTORS], int steps) {
#if PAIRS
    enum { WAVES = (PAIRS + WIDTH - 1) / WIDTH };
    vec cosines[WAVES], sines[WAVES];
    UNROLLED for (int j = 0; j < WAVES; j++) waves(((const phases *)head->layer->rates)[j] * (unsigned)steps, cosines + j, sines + j);
#if PAIRS % 8 || INTERLEAVED
    typedef float lanes;
#elif PAIRS % WIDTH
    typedef f8 lanes;
#else
    typedef vec lanes;
#endif
    const int count = PAIRS * sizeof(float) / sizeof(lanes);
    lanes *x = (lanes *)key;
    UNROLLED for (int f = 0; f < count; f++) {
        int first = INTERLEAVED ? 2 * f : f, second = INTERLEAVED ? 2 * f + 1 : f + count;
        lanes cos = ((lanes *)cosines)[f], sin = ((lanes *)sines)[f], a = x[first], b = x[second];
        x[first] = a * cos - b * sin, x[second] = b * cos + a * sin;
    }
#endif
}

// The spread lies 2 * VECTORS further on.
INLINE vec *mean_of(const Head *head, int which) { return (vec *)STATE(head, statistics) + which * VECTORS; }

// As `Frame.centres`.
INLINE void centre_of(const Head *head, int which, int position, vec centre[VECTORS]) {
    UNROLLED for (int j = 0; j < VECTORS; j++) centre[j] = mean_of(head, which)[j];
    if (which == 0) rotate(head, centre, shifted(head, position));
}

// From a fitted codec's levels, or a weighted sum of them, to deviations from the mean.
INLINE void unmix(const Head *head, int which, vec x[VECTORS]) {
    if (MIXED > 1) hadamard(x);
    UNROLLED for (int j = 0; j < VECTORS; j++) x[j] *= mean_of(head, which)[2 * VECTORS + j];
}

// `weight` is the sum of the weights.
INLINE void unmix_values(const Head *head, vec sum[VECTORS], float weight) {
    unmix(head, 1, sum);
    UNROLLED for (int j = 0; j < VECTORS; j++) sum[j] += mean_of(head, 1)[j] * weight;
}

INLINE void scaled(int codec, Pages pages, Slot slot, int which, vec x[VECTORS]) {
    char padded[KEPT < RUN ? 4 * DIM : 1] = {};
    const char *at = widened(codec, vector_at(codec, slot, which), which, padded);
    float scale = scale_of(codec, pages, slot, which);
    UNROLLED for (int j = 0; j < VECTORS; j++) x[j] = numbers(codec, at, j) * scale;
}

INLINE void decode(const Head *head, int codec, Pages pages, Slot slot, int which, int position, vec x[VECTORS]) {
    scaled(codec, pages, slot, which, x);
    if (!FITTED(codec)) return;
    vec centre[VECTORS];
    unmix(head, which, x);
    if (which == 0 && head->step.shift) rotate(head, x, shifted(head, position) - position);
    centre_of(head, which, position, centre);
    UNROLLED for (int j = 0; j < VECTORS; j++) x[j] += centre[j];
}

// A key and its value, as floats.
INLINE void token_at(const Head *head, int codec, Pages pages, Slot slot, int position, vec x[2 * VECTORS]) {
    UNROLLED for (int which = 0; which < 2; which++) decode(head, codec, pages, slot, which, position, x + which * VECTORS);
}

INLINE vec rounded(vec x) { return (x + 12582912.0f) - 12582912.0f; }

// In any type but four bits.
INLINE void encode(int codec, const vec *x, Pages pages, Slot slot, int which) {
    char padded[KEPT < RUN ? 4 * DIM : 1], *at = KEPT < RUN && which ? padded : vector_at(codec, slot, which);
    float scale = 1;
    if (SCALE_BYTES(codec)) {
        vec largest = 1e-30f;
        for (int j = 0; j < VECTORS; j++) largest = __builtin_elementwise_max(largest, __builtin_elementwise_abs(x[j]));
        float power_of_two = __builtin_bit_cast(float, __builtin_bit_cast(int, max_of(largest)) & 0x7f800000);
        ((float *)(slot.page + pages.tier->scales))[2 * slot.number + which] = scale = codec == SCALED_FLOAT16 ? power_of_two * 0x1p-14f : max_of(largest) / 127;
    }
    for (int j = 0; j < VECTORS; j++) {
        ivec bits = (ivec)x[j];
        switch (codec) {
        case FLOAT32: ((vec *)at)[j] = x[j]; break;
        case BFLOAT16: ((shorts *)at)[j] = __builtin_convertvector((bits + 0x7fff + (bits >> 16 & 1)) >> 16, shorts); break;
        case FLOAT16:
        case SCALED_FLOAT16: ((halves *)at)[j] = __builtin_convertvector(x[j] * (1 / scale), halves); break;
        case SCALED_INT8:
        case INT8: ((signeds *)at)[j] = __builtin_convertvector(rounded(x[j] / scale), signeds);
        }
    }
    if (at == padded) copy_runs(codec, vector_at(codec, slot, which), KEPT, padded, RUN);
}

INLINE void copy(char *to, size to_index, const char *from, size from_index, size bytes) {
    for (size i = 0; i < bytes; i++) to[to_index * bytes + i] = from[from_index * bytes + i];
}

// Writes the block's token t to the residual window, and does what `Int8.observe` does with its queries.
INLINE void store(const Head *head, size t) {
    const Layer *layer = head->layer;
    Pages exact = head->exact;
    Slot slot = slot_at(exact, exact_through(head, head->step.first + t) - 1);
    size given = given_at(head, t);
    for (int which = 0; which < 2; which++)
        encode(EXACT, (const vec *)head->call->vectors + (2 * given + which) * VECTORS, exact, slot, which);
    *FIELD(float, exact, slot, scores) = 0;
    *FIELD(int, exact, slot, positions) = head->step.first + t;
    *FIELD(int, exact, slot, expiry) = UNLIMITED;
    for (const Note *note = layer->notes; head->call->has_notes && note < layer->notes + layer->note_count; note++)
        if (note->given) copy(slot.page + note->exact, slot.number, note->given, given, note->bytes);
    for (int g = 0; t < head->step.fitting && head->step.first + t > 0 && g < GROUP; g++) {
        const vec *query = (const vec *)query_of(head, t, g);
        for (int j = 0; j < VECTORS; j++) mean_of(head, 0)[2 * VECTORS + j] += query[j] * query[j];
    }
}

// Returns the scale.
static float in_four_bits(vec x[VECTORS], char *at) {
    vec squares = 0, products = 0, largest = 1e-15f;
    ivec levels[VECTORS];
    hadamard(x);
    for (int j = 0; j < VECTORS; j++) squares += x[j] * x[j];
    for (int j = 0; j < VECTORS; j++) largest = __builtin_elementwise_max(largest, __builtin_elementwise_abs(x[j]));
    float square = MAX(sum_of(squares), 1e-30f), step = max_of(largest) / 8;
    for (int j = 0; j < VECTORS; j++) {
        vec level = x[j] / step + 8;
        levels[j] = __builtin_convertvector(level > 15.0f ? (vec)15.0f : level > 0.0f ? level : (vec)0.0f, ivec);
        products += x[j] * (__builtin_convertvector(levels[j], vec) - 7.5f);
    }
    for (int j = 0; j < VECTORS / 2; j++)
        ((octets *)at)[j] = __builtin_convertvector(levels[j] + 16 * levels[j + VECTORS / 2], octets);
    return MIN(square / (MAX(sum_of(products), 1e-15f) * MIXED), 6e4f);
}

// Between slots that have the codec of the pages.
INLINE void copy_token(Pages pages, Slot slot, Pages from, Slot source) {
    enum { TOKEN = SLOT_BYTES(PAGED), SCALES = 2 * SCALE_BYTES(PAGED) };
    __builtin_memcpy_inline(vector_at(PAGED, slot, 0), vector_at(PAGED, source, 0), TOKEN);
    char *to = slot.page + pages.tier->scales + slot.number * SCALES;
    if (SCALES) __builtin_memcpy_inline(to, source.page + from.tier->scales + source.number * SCALES, SCALES);
}

// From a slot of the exact tier to one of the paged.
static void compress(const Head *head, Slot slot, Slot source, int position) {
    if (!FITTED(PAGED)) return copy_token(head->paged, slot, head->exact, source);
    for (int which = 0; which < 2; which++) {
        vec x[VECTORS], centre[VECTORS];
        decode(head, EXACT, head->exact, source, which, 0, x);
        centre_of(head, which, position, centre);
        for (int j = 0; j < VECTORS; j++) x[j] -= centre[j];
        if (which == 0 && head->step.shift) rotate(head, x, position - shifted(head, position));
        for (int j = 0; j < VECTORS; j++) x[j] /= mean_of(head, which)[2 * VECTORS + j];
        _Float16 *scales = (_Float16 *)(slot.page + head->paged.tier->scales) + 2 * slot.number;
        char padded[DIM / 2], *at = vector_at(PAGED, slot, which);
        if (PAGED != INT4) encode(PAGED, x, head->paged, slot, which);
        else scales[which] = in_four_bits(x, KEPT < RUN && which ? padded : at);
        if (PAGED == INT4 && KEPT < RUN && which) copy_runs(INT4, at, KEPT, padded, RUN);
    }
}
