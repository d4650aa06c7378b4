"""Each line is a gold answer, `~`, and a boxed one."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lambertloss.rewards.answers import final_answer, stated_answer
from lambertloss.rewards.maths.comparison import is_right

WRONG = r"""
4t ~ 4 ;; 4 ~ 4t ;; 3c ~ 3d ;; 2\pi r h ~ 2\pi r ;; \frac{1}{m} t ~ \frac{1}{m} ;; 2mg ~ 2 ;; 5 ~ 5 m ;; 2 ~ 2\Omega
5 ~ 3+2\mathrm{i} ;; 5 ~ 5 \text{ or 6} ;; 5 ~ 5 \text{ million} ;; 5\text{ cm} ~ 5\text{ km} ;; 5 ~ 5\text{ or more}
5 ~ 5\text{ is wrong} ;; 5 ~ 5\text{ squared} ;; 5 ~ 5\text{ tenths} ;; 5 ~ 5\text{ thousands} ;; 5 ~ \text{not } 5
5 ~ 5\text{ and a half} ;; 5 ~ 5 \text{ (or 6)} ;; 5\text{ cm}^2 ~ 5\text{ cm}^3 ;; \$5 ~ 5\text{ cents} ;; 5 ~ 5\mathrm{e}
5 ~ 5 \text{ cm or 6 cm} ;; 5\text{ cats} ~ 5\text{ dogs} ;; 5 ~ 5\text{k} ;; 5 ~ 5 \text{ times x} ;; 5 ~ 5\text{ pi}
25^\circ C ~ 25^\circ F ;; 4:30 \text{ a.m.} ~ 4:30 \text{ p.m.} ;; 90^\circ ~ 90\text{ radians} ;; \sin 30 ~ \sin 30^\circ
5 ~ 2(3) ;; 2 1/4 ~ \frac{3}{4} ;; 5 ~ 2 3 ;; 23 ~ 2 3 ;; 6 ~ 2 3 ;; 2.5 ~ 2(\frac12) ;; 5 ~ (2)(3) ;; 5 ~ 2{3}
R - r ~ r - R ;; \frac{M}{m} ~ 1 ;; x ~ X ;; \omega ~ \Omega ;; I^2 ~ -1 ;; E ~ e ;; x_1 ~ x_2 ;; I(0) ~ 0 ;; y' ~ y
\frac{dx}{dt} ~ \frac{x}{t} ;; Amy ~ May ;; \text{listen} ~ \text{silent} ;; no ~ on ;; ABC ~ ACB ;; dog ~ god
52_8 ~ 52_{9} ;; 52_8 ~ 52 ;; 52 ~ 52_8 ;; 1A_{16} ~ 1A_{12} ;; 4:30 ~ 2:15 ;; 1:2:3 ~ 1:3:2 ;; 4:05 ~ 4:5 ;; 2 ~ 4:2
4:30 ~ \frac{4}{30} ;; 4:30 ~ \frac{2}{15} ;; x=3, y=1 ~ (1,3) ;; x=3, y=1 ~ x=1, y=3 ;; x=3, y=1 ~ 1, 3 ;; x=3 ~ y=3
(1,3) ~ y=1, x=3 ;; 1,1,2 ~ 1,2,2 ;; 1,2 ~ 1,2,2 ;; 0 ~ x^2-1=0 ;; 4 ~ x^2=4 ;; x=4 ~ 2x+1=9 ;; 5 ~ 4=5 ;; 5 ~ x=4=5
(1,2) ~ (2,1) ;; (1,2) ~ [1,2] ;; (1,2) ~ \{2,1\} ;; x<3 ~ x\le 3 ;; x<3 ~ x>3 ;; 3 ~ x>3 ;; 3 ~ \pm 3 ;; 3 ~ x \ne 3
x<1 \text{ or } x>2 ~ x<1 \text{ and } x>2 ;; MR=MC ~ MC ;; 1200 ~ (1,200) ;; 1 \text{ or } 2 ~ 1 ;; 5 ~ 4 \approx 5
2005.5 ~ 2005.6 ;; \frac{4011}{2} ~ 2005.6 ;; 3.14159 ~ 3.14158 ;; \pi ~ 3.14162 ;; 5 ~ 5.00001 ;; 1.23456e7 ~ 1.23457e7
(1, 2005.5) ~ (1, 2005.6) ;; 2005.5x ~ 2005.6x ;; \frac10 ~ \frac20 ;; 2^{200}+\sqrt2 ~ 2^{200}+\sqrt3 ;; |x| ~ x
B ~ (A) 12 ;; 12 ~ (B) 13 ;; B ~ (B) (C) ;; B ~ (B) \text{ or } (C) ;; B ~ (B) 12 (C) 13 ;; (B) 12 ~ (B) 13 ;; 0.3 ~ 0.\overline{3}
2 ~ 2am ;; 3 ~ 3 ms ;; 5\text{ cat} ~ 5\text{ act} ;; 5 ~ 5 (sixes) ;; 5 ~ 5 (abc) ;; 2 ~ 2nd
0 ~ \emptyset ;; 5 ~ 5! ;; 5 ~ -5 ;; 5 ~ \text{} ;; 25\% ~ 0.25\% ;; \infty ~ -\infty ;; 5 ~ 5\ldots ;; 23 ~ 2\mathbf{3}x
\text{No} ~ \text{Yes, there is none} ;; \text{Yes} ~ \text{No, there is none} ;; \text{No} ~ \text{No, or yes} ;; Yes ~ \text{Yes, if n is odd}
\text{No} ~ \text{No, wait, yes} ;; \text{No} ~ \text{No more than 3} ;; Yes ~ \text{Yes, it is not} ;; \text{Yes, 5} ~ Yes ;; No ~ \text{No, except 2}
f(x)=3x ~ f(x)=3x \text{ for all } x>0 ;; f(x)=3x ~ f(x)=3x \text{ for some } x ;; f(x)=3x ~ f(x)=3x \text{ for all even } x ;; f(x)=3x ~ f(t)=3x
f(x)=3x ~ f(x)=2x \text{ for all } x ;; f(x)=3x ~ g(t)=3t ;; f(x)=x+t ~ f(t)=2t ;; f(x)=2x ~ f(t)=t+x ;; f(x)=x+c ~ f(c)=c+x ;; f(x)=3x ~ f(1)=3
f(x)=x ~ f(x)=x \text{ for all } x \in \mathbb{Z} ;; f(n)=n, \forall n \in \mathbb{Z} ~ f(n)=n, \forall n \in \mathbb{N} ;; f(x)=3x ~ f(t)=3t^2
\log_{10} 3 ~ \ln 3 ;; \log_2 3 ~ \ln 3 ;; \log 3 ~ \ln 2 ;; \ln 2 \log 3 ~ \ln 2 \ln 3 ;; \lg 3 ~ \ln 3
120,240,360 ~ 120, 240 ;; 120,240,360 ~ 120, 240, 361 ;; 1,200 ~ 1, 200 ;; 120,000 ~ 120, 0 ;; 12,345 ~ 345, 12 ;; 120240360 ~ 120, 240, 360
(m,n)=(5,1) ~ (n,m)=(5,1) ;; (m,n)=(5,1) ~ (a,b)=(1,5) ;; (m,n)=(5,1),(2,3) ~ (n,m)=(1,5),(2,3) ;; (m,n)=(5,1) ~ (1,5) ;; (m,n)=(5,5) ~ (m,m)=(5,5)
\angle{ABC}=40^\circ ~ 50^\circ ;; \angle{ABC}=40^\circ ~ \angle{ACB}=40^\circ ;; (c) ~ B ;; c ~ C ;; c ~ (C) ;; (i) ~ I
\{x\mid -2\leq x<1\} ~ [-2,1] ;; \{x\mid -2\leq x<1\} ~ (-2,1) ;; \{x \in \mathbb{Z}\mid -2\le x<1\} ~ [-2,1) ;; \{2x\mid 0<x<1\} ~ (0,1)
\{y\mid 0<x<1\} ~ (0,1) ;; \{x\mid x>1, x<3\} ~ (-\infty,3)\cup(1,\infty) ;; \{n\mid 1<n<5\} ~ (1,5)
\frac{99999}{100000} ~ 1.0 ;; \sqrt{10001} ~ 100.0 ;; \frac{49999}{100000} ~ 0.5 ;; 1.0 ~ \frac{99999}{100000} ;; \sqrt{1522757} ~ 1234.0 ;; 0.5 ~ 0.50001
\sqrt{6.2501} ~ 2.500 ;; [4, 1, 2, 0] ~ 1 ;; [4, 1, 2, 0] ~ 0, 1, 2, 4 ;; [4, 1, 2, 0] ~ [4, 1, 2] ;; [[3, 1], [2]] ~ [3, 1, 2] ;; [1, 2, 3] ~ \{1, 2, 3\}
"""
RIGHT = r"""
a + b + c ~ c + b + a ;; 6 ~ 2(3) ;; 5/4 ~ 1 1/4 ;; -\frac54 ~ -1\frac14 ;; 1000 ~ 1\ 000 ;; 1000 ~ 1 000 ;; xy ~ yx
6+9i ~ 6+9\mathrm{i} ;; 2i ~ (1+i)^2 ;; abc ~ cba ;; mgh ~ hmg ;; x^2+x ~ x(x+1) ;; 1000000 ~ 1,000,000 ;; 3 ~ 2\frac{3}{2}
5 ~ 5. ;; \frac12 ~ \frac{1}{2}. ;; 73 ~ **73** ;; 73 ~ \textbf{73} ;; 73 ~ $73$ ;; 73 ~ \(73\) ;; 73 ~ \mathbf{73}. ;; .5 ~ 1/2
90^\circ ~ 90° ;; \sqrt{2} ~ √2 ;; x^2 ~ x² ;; (0,\infty) ~ (0,∞) ;; -3 ~ –3 ;; 2\pi ~ 2π ;; 1.5 ~ 1½ ;; \sqrt{x+1} ~ √(x+1)
10^{-3} ~ 10⁻³ ;; x \le 3 ~ x ≤ 3 ;; \sqrt{12} ~ 2√3 ;; \theta_1 ~ θ₁ ;; 2\sqrt{2} ~ sqrt(8) ;; 8 ~ 2**3 ;; \frac12 ~ \sin 30^\circ
12 ~ \textbf{(B) } 12 ;; B ~ \textbf{(B) } 12 ;; \text{(A)} ~ A ;; B ~ \text{B} ;; -3 ~ \text{(C)}\ -3 ;; B ~ B) 12 ;; (B) 12 ~ 12
\emptyset ~ \varnothing ;; \{\} ~ ∅ ;; \frac13 ~ 0.\overline{3} ;; \frac16 ~ 0.1\overline{6} ;; 50 ~ 50\,\Omega ;; 5 ~ 5 cm
5 ~ 5\text{ cm}^2 ;; 5\text{ cm} ~ 5 \text{ centimeters} ;; 18 ~ \$18.00 ;; 18 ~ 18 \text{ eggs} ;; 9.8 ~ 9.8\,\mathrm{m/s^2}
5000000 ~ 5\text{ million} ;; 60 ~ 60 \text{ miles per hour} ;; 4 ~ 4\text{ square units} ;; 25\% ~ 25 \text{ percent}
25^{\circ} \mathrm{C} ~ 25^\circ ;; 30^\circ ~ 30 \text{ degrees} ;; 4\pi ~ 4\pi \text{ cm}^2 ;; 25 ~ 25\% ;; 4:40 a.m. ~ 4:40 \text{ AM}
\text{odd} ~ Odd ;; \text{Amy} ~ Amy ;; 52_8 ~ 52_{8} ;; 52_8 ~ (52)_8 ;; 1:2 ~ 1 : 2 ;; 1:2 ~ \frac{1}{2} ;; 4:30 ~ 04:30
x=3, y=1 ~ (3,1) ;; x=3, y=1 ~ y=1, x=3 ;; (3,1) ~ x=3 \text{ and } y=1 ;; (3,1) ~ (x,y)=(3,1) ;; 1,1,2 ~ 2,1,1 ;; x=4 ~ 4
1,2 ~ x=2 \text{ or } x=1 ;; -3,3 ~ \pm 3 ;; \{1,2\} ~ 2, 1 ;; n = 2, 5, 13 ~ 13, 2, 5 ;; \frac12 ~ x=\frac12=0.5 ;; 5 ~ 2+3=5
y=2x+3 ~ 2x-y+3=0 ;; y+3x-4=0 ~ y=4-3x ;; x<3 ~ 3>x ;; x<3 ~ (-\infty,3) ;; [2,12) ~ 2\le x<12 ;; (0,1) ~ x \in (0,1)
$x \le -2$ or $x \ge 3$ ~ (-\infty,-2]\cup[3,\infty) ;; \frac13 ~ \frac13 \approx 0.33 ;; \frac12 \text{ OR } 0.5 ~ 1/2 ;; m\neq 1 ~ 1 \ne m
9 (apples) ~ 9 ;; 12 ~ 12^{\text{th}} ;; 4:30 ~ 4:30pm ;; \lambda_{\text {red}} / 2 ~ 0.5\lambda_{red}
2005.5 ~ 2005.50 ;; \pi ~ 3.14159 ;; \frac23 ~ 0.66666 ;; 3.14159 ~ 3.1416 ;; 0.5x ~ \frac{x}{2} ;; \ln 4 ~ 2\ln 2 ;; 3 ~ \log_2 8
\begin{pmatrix} 1/2 \\ 1 \end{pmatrix} ~ \begin{bmatrix} 0.5 \\ 1 \end{bmatrix} ;; \frac{1}{e} ~ e^{-1} ;; 10 ~ \binom{5}{2}
\text{No} ~ \text{No, there is none} ;; No ~ \text{No. It is not possible.} ;; \text{Yes} ~ \text{Yes, such a set exists} ;; no ~ \text{No, no } n \text{ works}
f(x)=3x ~ f(x)=3x \text{ for all } x ;; f(x)=3x ~ f(t)=3t ;; f(x) = x^2 ~ f(t)=t^2, \quad \forall t \in \mathbb{R} ;; f(x)=\sin x ~ f(s)=\sin s
f(n)=n \text{ for all } n \in \mathbb{N} ~ f(n)=n ;; f(x)=3x ~ f(x) = 3x \text{ for all real } x ;; 3x ~ f(x)=3x \text{ for all } x
\log 3 ~ \ln 3 ;; \ln 4 ~ 2\log 2 ;; \frac{\pi \log(2)}{8} ~ \frac{\pi}{8}\ln 2 ;; \log 100 ~ 2
120,240,360 ~ 120, 240, 360 ;; 120, 240, 360 ~ 120,240,360 ;; 60,120,180 ~ 180, 120, 60 ;; 120,240,360 ~ 120240360
(m,n)=(5,1) ~ (n,m)=(1,5) ;; (m,n)=(5,1),(2,3) ~ (n,m)=(3,2),(1,5) ;; (n,m)=(1,5) ~ m=5, n=1 ;; (5,1),(2,3) ~ (m,n)=(2,3),(5,1)
(a,b) \in \{(1,2),(3,4)\} ~ (b,a) \in \{(4,3),(2,1)\} ;; (m,n)=(5,1),(2,3) ~ (2,3),(5,1)
\angle{ABC}=40^\circ ~ 40^\circ ;; m\angle A B C=40^\circ ~ 40 ;; 40^\circ ~ \angle{ABC}=40^\circ ;; (c) ~ C ;; \text{(c)} ~ (C) ;; C ~ (c) ;; (c) ~ c
\{x\mid -2\leq x<1\} ~ [-2,1) ;; (0,\infty) ~ \{x \in \mathbb{R} : x>0\} ;; \{x | x<1 \text{ or } x>2\} ~ (-\infty,1)\cup(2,\infty) ;; \{x|x\ne 1\} ~ x \ne 1
\pi^2 ~ 9.870 ;; \sqrt{10001} ~ 100.005 ;; \sqrt3 ~ 1.732 ;; 100 ~ 100.0 ;; [4, 1, 2, 0] ~ [4,1,2,0] ;; [4, 1, 2, 0] ~ (4,1,2,0) ;; [4, 1, 2, 0] ~ 4,1,2,0
[[3, 1], [2, 0.5]] ~ [[3,1],[2,1/2]]
"""


def pairs(table):
    return [tuple(pair.split(" ~ ")) for line in table.strip().splitlines() for pair in line.split(" ;; ")]


@pytest.mark.parametrize(("table", "verdict"), [(WRONG, False), (RIGHT, True)], ids=["wrong", "right"])
def test_pairs(table, verdict):
    assert [(gold, answer) for gold, answer in pairs(table) if is_right(answer, [gold]) != verdict] == []


@given(st.integers(1, 99), st.integers(1, 99), st.integers(2, 99))
def test_numbers_side_by_side_have_their_arithmetic_value(whole, top, more):
    bottom = top + more
    assert is_right(f"{whole}({top})", [str(whole * top)])
    for mixed in (f"{whole} {top}/{bottom}", rf"{whole}\frac{{{top}}}{{{bottom}}}"):
        assert is_right(mixed, [f"{whole * bottom + top}/{bottom}"]) and not is_right(
            mixed, [f"{whole * top}/{bottom}"]
        )


@given(
    st.lists(st.sampled_from([*"(){}[],:=<^_|$%.-/xB3 ", r"\frac", r"\text{", r"\pm", " or ", r"\sqrt"]), max_size=12)
)
def test_noise_earns_nothing_and_raises_nothing(tokens):
    assert not is_right("".join(tokens), ["1234.5"])


@pytest.mark.parametrize(
    "completion", [r"\(\boxed 5\)", r"\[\boxed 5.\]", r"\boxed{5}, in \boxed{} as asked", r"\boxed{5} \boxed{\ }"]
)
def test_the_answer_is_found(completion):
    assert final_answer(completion) == "5"


@pytest.mark.parametrize(
    ("solution", "answer"),
    [
        (r"So \(\boxed 9\)", "9"),
        ("So \\boxed{9}.\n#### Remark", "9"),
        ("So \\boxed{9}.\n#### Another way\nCount them.", "9"),
        ("#### 1\nSo \\boxed{9}.", "9"),
        ("So 72.\n#### 72\nThe answer is: 72", "72"),
        ("So 72.\n#### 72\n#### Remark\nEasy.", "72"),
        ("It is the capital.\n#### Paris", "Paris"),
        ("#### Setting up\nWe count.", None),
        (r"$x=\boxed{1}$ or $x=\boxed{2}$", "1, 2"),
        (r"\(x=\boxed{1}\), and \(y=\boxed{2}\)", "x=1, y=2"),
        (r"First \boxed{1}, which then gives \boxed{2}", "2"),
    ],
)
def test_the_gold_answer_of_a_worked_solution(solution, answer):
    assert stated_answer(solution) == answer
