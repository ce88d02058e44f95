/* The covariance of a plain EKF with 16 states, 6 noisy inputs and a position fix, for its cost.
 * F, G and the predicted state are taken as given, which flatters it.
 */
enum { N = 16, M = 6 };
typedef float obs_real;
typedef struct {
    float x[N], P[N][N], F[N][N], G[N][M], Q[N], V[M];
} obs_state;

static inline void obs_reset(obs_state *s)
{
    for (int i = 0; i < N; i++) s->P[i][i] = s->F[i][i] = 1;
}

static inline void obs_step(obs_state *s, const float *u, const float *y, float *x)
{
    float FP[N * N];
    for (int k = 0; k < 3; k++) {
        float PH[N];
        if (y[k] != y[k]) continue;
        const float S = s->P[k][k] + u[M] * u[M], e = y[k] - s->x[k];
        for (int i = 0; i < N; i++) PH[i] = ((volatile float *)s->P[k])[i];
        for (int i = 0; i < N; i++) {
            const float K = PH[i] / S;
            s->x[i] += K * e;
            for (int j = 0; j < N; j++) s->P[i][j] -= K * PH[j];
        }
    }
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) {
            float sum = 0;
            for (int k = 0; k < N; k++) sum += s->F[i][k] * s->P[k][j];
            FP[i * N + j] = sum;
        }
    }
    for (int i = 0; i < N; i++) {
        for (int j = 0; j <= i; j++) {
            float sum = i == j ? s->Q[i] : 0;
            for (int k = 0; k < N; k++) sum += FP[i * N + k] * s->F[j][k];
            for (int k = 0; k < M; k++) sum += s->G[i][k] * s->V[k] * s->G[j][k];
            s->P[i][j] = s->P[j][i] = sum;
        }
        x[i] = s->x[i];
    }
}
